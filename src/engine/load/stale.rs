//! Entries that stay although they have no live value: stale values, and cached absences.
//!
//! A *stale value* has expired but may still be served during its stale window. A *cached absence* records that the
//! source has no value for a key. Reads and writes treat both as expired, so only loads use them. Timers and
//! eviction treat both as ordinary entries until the window or the absence's time to live ends.

use equivalent::Equivalent;

use super::reservation::find_occupant;
use crate::engine::commit::ShardWriter;
use crate::engine::index::{Attachment, Found, Mark, View};
use crate::engine::lookup::Purpose;
use crate::engine::node::{
    EntryMeta, MAX_SMALL_WEIGHT, NodeRef, OwnedNode, Shape, StaleState, Trust, Unlinked, WriteKind,
};
use crate::engine::pending::PendingWork;
use crate::engine::read::EntryState;
use crate::engine::reclaim::Scope;
use crate::engine::settings::OwnCosts;
use crate::engine::stats::Counter;
use crate::engine::wheel::Timer;
use crate::engine::{Engine, RawEngine, tagged};
use crate::options::{Options, Temperature};
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;
use crate::sys::sync::Relaxed;
use crate::sys::time::{Deadline, Failures, Moment, Span};
use crate::tags::OwnTags;

/// About how many bytes an absence takes beyond its key.
const ABSENCE_OVERHEAD: u64 = 128;
/// An absence that the cache weighs for itself takes at most the capacity divided by this.
const ABSENCE_SHARE_DIVISOR: u64 = 64;

/// The terms on which an absence is cached.
pub(in crate::engine) struct Absence {
    pub(in crate::engine) ttl: Span,
    pub(in crate::engine) weight: u64,
    pub(in crate::engine) trust: Trust,
    pub(in crate::engine) own_tags: OwnTags,
    pub(in crate::engine) temperature: Temperature,
}

/// When the stale window of an entry that has expired ends.
pub(in crate::engine) fn stale_until(node: NodeRef<'_>) -> Deadline {
    node.stale_state().map_or(Deadline::PASSED, StaleState::window_end)
}

impl RawEngine {
    /// Whether an entry has expired by `now`, and has no stale window left.
    pub(in crate::engine) fn is_past_stale_window(&self, node: NodeRef<'_>, now: Moment) -> bool {
        node.expires_by(now) && stale_until(node).has_passed(now)
    }

    /// Whether an entry that has expired is within its stale window. If it may be, this reads the clock.
    pub(in crate::engine) fn is_stale(&self, node: NodeRef<'_>) -> bool {
        node.shape() == Shape::Retained && !stale_until(node).has_passed(self.time.now())
    }

    /// Whether a node is a cached absence that has time left.
    pub(in crate::engine) fn is_cached_absence(&self, node: NodeRef<'_>) -> bool {
        node.shape() == Shape::Absence && !self.has_timed_out(node)
    }

    /// Attaches a placeholder to a stale entry that is marked as expired, or hands it back if the entry has
    /// one already or is leaving.
    pub(in crate::engine) fn attach_placeholder(
        &self,
        view: &View<'_>,
        stale: Found<'_>,
        placeholder: OwnedNode,
    ) -> Result<(), OwnedNode> {
        view.attach(stale, placeholder)?;
        view.guard().count(Counter::Uncharged as usize, 1);
        Ok(())
    }
}

/// When a caller wants a key's stale value.
#[derive(Clone, Copy)]
pub(crate) enum StaleIf {
    /// Whenever there is one.
    Present,
    /// If its last load failed.
    Failing,
    /// If that was so lately that the source is not to be asked yet.
    BackingOff,
}

impl<K, V> Engine<K, V> {
    /// A clone of the key's stale value. That counts as a stale answer, and as a use unless it is cold.
    pub(crate) fn stale_value<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        condition: StaleIf,
        temperature: Temperature,
    ) -> Option<V>
    where
        V: Clone,
    {
        self.with_stale_state(hash, key, |view, node, state| {
            let is_wanted = match condition {
                StaleIf::Present => true,
                StaleIf::Failing => state.retry().failures != Failures::NONE,
                StaleIf::BackingOff => !state.retry().retry_at.has_passed(self.time.now()),
            };
            if !is_wanted || !self.is_stale(node) {
                return None;
            }
            if temperature == Temperature::Ordinary {
                node.note_use();
            }
            self.count(view, Counter::StaleAnswers, 1);
            Some(self.entry(view, node).value().clone())
        })?
    }

    /// Whether a caller has cancelled a load of this stale key for being slow.
    pub(crate) fn has_cancelled_slow_load<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
    ) -> bool {
        self.with_stale_state(hash, key, |_, _, state| state.has_cancelled_slow_load.load(Relaxed))
            == Some(true)
    }

    pub(crate) fn note_cancelled_slow_load<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
    ) {
        self.with_stale_state(hash, key, |_, _, state| {
            state.has_cancelled_slow_load.store(true, Relaxed);
            // So this cancellation counts as a failure.
            state.has_cancelled_load.store(true, Relaxed);
        });
    }

    /// Runs `work` on the key's entry, if that has expired and may still be stale.
    fn with_stale_state<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        work: impl FnOnce(&View<'_>, NodeRef<'_>, &StaleState) -> R,
    ) -> Option<R> {
        if !self.loads.has_stale_window() {
            return None;
        }
        let view = self.view(Scope::Key(hash));
        let EntryState::Expired(found) =
            self.locate(&view, hash, Purpose::Place, |stored| key.equivalent(stored))
        else {
            return None;
        };
        Some(work(&view, found.node(), found.node().stale_state()?))
    }

    /// The weight of an absence that has none of its own. `key_bytes` is about how much memory its key owns.
    ///
    /// The user's weigher cannot be asked, since there is no value. Most weighers count bytes, so the absence weighs its
    /// bytes. For those that count something else, it weighs no more than a small share of the capacity.
    pub(super) fn absence_weight(&self, key_bytes: u64, options: Options) -> u64 {
        if let Some(weigher) = &self.absence_weigher {
            return weigher(key_bytes, OwnCosts::of(options));
        }
        if !self.has_weigher() {
            return 1;
        }
        let bytes = ABSENCE_OVERHEAD + size_of::<K>() as u64 + key_bytes;
        let share = self.budget.capacity().map_or(u64::MAX, |most| most / ABSENCE_SHARE_DIVISOR);
        bytes.min(share).min(self.budget.max_entry_weight())
    }

    /// Caches the absence of `key`, in the place of its placeholder. Returns its deadline, which has passed if it is not stored.
    pub(in crate::engine) fn put_absence(
        &self,
        placeholder: NodeRef<'_>,
        key: K,
        absence: Absence,
    ) -> Deadline {
        let hash = placeholder.hash();
        let now = self.now_for_deadline();
        let mut meta = EntryMeta {
            weight: absence.weight.clamp(1, MAX_SMALL_WEIGHT.into()),
            expires_at: now.plus(self.ttl_jitter.draw().shorten(absence.ttl)),
            kind: WriteKind::Absence,
            own_tags: absence.own_tags,
            temperature: absence.temperature,
            now,
            ..EntryMeta::PLAIN
        };
        meta.begun_with(absence.trust);
        let (node, entry) = self.new_absence(hash, key, &meta);
        // Declared out here, so that a key which is not stored is dropped with no guard held.
        let mut unlinked = Some(node);
        let mut has_swept = false;
        loop {
            let reason = {
                let mut pending = PendingWork::new(self);
                pending.drop_only_own_values();
                let view = self.view(Scope::Key(hash));
                let Some(found) = find_occupant(&view, placeholder) else { break };
                let node = unlinked.take().expect("it was handed back");
                let (mut stripe, state) = (self.lock_stripe(hash), EntryState::Expired(found));
                let mut writer = ShardWriter::new(&view, &mut pending, now);
                let terms = (&meta, tagged::of_absence(meta.own_tags));
                let put = writer.put_with_tags(
                    stripe.as_deref_mut(),
                    &state,
                    node,
                    entry,
                    terms,
                    has_swept,
                );
                let Err((node, reason)) = put else { return meta.expires_at };
                unlinked = Some(node);
                reason
            };
            if self.prepare_retry(reason, &mut has_swept).is_some() {
                break;
            }
        }
        Deadline::PASSED
    }
}

impl ShardWriter<'_, '_> {
    /// Ends the pin of an entry that has just expired, and sets its timer for the end of its stale window. Returns
    /// false if the entry is to be looked for again.
    pub(in crate::engine) fn keep_as_stale(&mut self, found: Found<'_>, timer: Timer) -> bool {
        let node = found.node();
        if found.mark() != Mark::Expired {
            self.engine.mark_expired(self.view, found);
            return false;
        }
        if node.stale_state().is_some_and(|state| state.needs_ticket.swap(false, Relaxed)) {
            self.requeue(node.ticket());
        }
        self.schedule(Timer { due: stale_until(node), ..timer });
        true
    }

    /// Takes a placeholder from the stale entry that it was attached to. Returns false if that did not work, and the
    /// caller must look again.
    pub(in crate::engine) fn cancel_attached_load(
        &mut self,
        stale: Found<'_>,
        placeholder: NodeRef<'_>,
    ) -> bool {
        if let Some(detached) = self.view.detach(stale, placeholder) {
            self.retire_placeholder(detached);
            return true;
        }
        if let Some(Attachment::Placeholder(attached)) = self.view.attachment(stale)
            && attached == placeholder
        {
            // The attachment is frozen, so the entry is being evicted. Finish that, and the placeholder takes its slot.
            self.remove(stale, RemovalCause::Expired);
        }
        false
    }

    /// Retires a node that was marked as expired, unless it has a value to report, in which case it is
    /// handed back.
    #[inline(never)]
    pub(in crate::engine) fn retire_unless_value(&mut self, node: Unlinked) -> Option<Unlinked> {
        match node.node().shape() {
            Shape::Placeholder => self.retire_placeholder(node),
            Shape::Absence if self.engine.tags.is_some() => {
                self.pending.notify_later(&mut self.shard, node, RemovalCause::Expired);
            }
            Shape::Absence => self.pending.retire(&mut self.shard, node, Shape::Absence),
            _ => {
                if let Some(placeholder) = self.view.take_attached(&node) {
                    self.retire_placeholder(placeholder);
                }
                return Some(node);
            }
        }
        None
    }

    fn retire_placeholder(&mut self, node: Unlinked) {
        self.view.guard().count(Counter::Uncharged as usize, 1u64.wrapping_neg());
        self.pending.retire(&mut self.shard, node, Shape::Placeholder);
    }
}
