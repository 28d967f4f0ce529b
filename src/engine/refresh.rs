//! Queueing the entries that are due for refresh, starting one's refresh, and applying what comes back.
//!
//! A result applies only to the very node that was refreshed, which has the attempt's number while it runs.
//!
//! Entries that are due wait in their shard, where workers fetch them, so the queues are bounded by the contents. Each sweep
//! replaces any worker whose number it no longer finds in its node.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::engine::commit::ShardWriter;
use crate::engine::index::{Found, View};
use crate::engine::node::{
    AttemptId, EntryMeta, NodeRef, Pair, Priority, RefreshEvent, RefreshState, Trust, WriteKind,
};
use crate::engine::pending::PendingWork;
use crate::engine::read::EntryState;
use crate::engine::reclaim::Scope;
use crate::engine::shard::IfBusy;
use crate::engine::stats::Counter;
use crate::engine::{Engine, RawEngine, RefreshTime};
use crate::options::{Options, Refreshed};
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::hash::KeyHash;
use crate::sys::memory::delay_forks;
use crate::sys::time::{Cut, Deadline, Moment, Span};
use crate::tags::OwnTags;

/// One call of the refresh function.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RefreshAttempt {
    id: AttemptId,
    pub(crate) hash: KeyHash,
}

/// What must be known of an attempt's start in order to apply its answer.
#[derive(Clone, Copy)]
pub(crate) struct RefreshTerms(Trust);

/// What an attempt begins with.
pub(crate) struct Started<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) terms: RefreshTerms,
}

fn find<'p>(
    view: &'p View<'_>,
    hash: KeyHash,
    is_wanted: impl Fn(&RefreshState) -> bool,
) -> Option<Found<'p>> {
    view.find(hash, |node| node.refresh_state().is_some_and(&is_wanted))
}

/// Has a node's timer follow a change of its refresh state.
fn reschedule<'s>(view: &View<'s>, pending: &mut PendingWork<'s>, node: NodeRef<'_>, now: Moment) {
    ShardWriter::new(view, pending, now)
        .replace_timer(node.hash(), |id| Some(node.deadlines()?.assign_timer(id)));
}

impl RefreshAttempt {
    /// The attempt that follows this one in its cache, for the entry with this hash.
    pub(crate) fn next(self, hash: KeyHash) -> Self {
        Self { id: self.id.next(), hash }
    }

    /// The entry, unless it has left or expired, or the attempt has timed out.
    fn find_entry<'p>(self, engine: &RawEngine, view: &'p View<'_>) -> Option<Found<'p>> {
        find(view, self.hash, |state| state.is_running(self.id))
            .filter(|found| !engine.has_expired(found.node()))
    }

    /// Whether the result could still be used.
    pub(crate) fn is_current(self, engine: &RawEngine) -> bool {
        self.find_entry(engine, &engine.view(Scope::Metadata)).is_some()
    }

    /// Marks a due entry with this hash as running, and copies it.
    pub(crate) fn start<K: Clone, V: Clone>(
        self,
        engine: &Engine<K, V>,
        timeout: Span,
    ) -> Option<Started<K, V>> {
        let now = engine.time().now();
        let mut pending = PendingWork::new(engine);
        let view = engine.view(Scope::Key(self.hash));
        let node = find(&view, self.hash, |state| state.start(self.id, now.plus(timeout)))?.node();
        reschedule(&view, &mut pending, node, now);
        if find(&view, self.hash, RefreshState::is_due).is_some() {
            // Another key has this hash, and may have no place of its own in a queue.
            ShardWriter::new(&view, &mut pending, now).queue_refresh(self.hash, Priority::Unread);
        }
        let entry = engine.entry(&view, node);
        if engine.has_expired(node) {
            return None;
        }
        let terms = RefreshTerms(engine.trust());
        Some(Started { key: entry.key().clone(), value: entry.value().clone(), terms })
    }

    /// Applies the function's answer.
    pub(crate) fn apply<K, V>(
        self,
        engine: &Engine<K, V>,
        key: K,
        refreshed: Refreshed<V>,
        RefreshTerms(trust): RefreshTerms,
    ) {
        let _no_fork = delay_forks();
        match refreshed {
            Refreshed::Value(value) => {
                self.replace(engine, Pair { key, value }, Options::new(), trust)
            }
            Refreshed::ValueWith(value, options) => {
                self.replace(engine, Pair { key, value }, options, trust)
            }
            Refreshed::Keep => self.keep(engine, trust),
            Refreshed::Remove => self.remove(engine, key),
            Refreshed::Failed => return self.fail(engine),
        }
        engine.count(&engine.view(Scope::Metadata), Counter::Refreshes, 1);
    }

    /// Adds to a new value's options what it keeps of the entry's own terms. Returns `None` if it would not be stored.
    pub(crate) fn with_kept_terms<K, V>(
        self,
        engine: &Engine<K, V>,
        pair: (&K, &V),
        options: Options,
    ) -> Option<Options> {
        let view = engine.view(Scope::Metadata);
        let old = self.find_entry(engine, &view)?.node();
        let (life, mut options) = kept_terms(engine, &view, old, pair, options);
        // If the entry has left meanwhile, its tags may have been forgotten.
        self.find_entry(engine, &view)?;
        if let Life::Own(ttl) = life {
            options.ttl = Some(ttl.limit().unwrap_or(Duration::MAX));
        }
        Some(options)
    }

    /// Stores a new value, about which the cache's rules are asked.
    fn replace<K, V>(
        self,
        engine: &Engine<K, V>,
        pair: Pair<K, V>,
        options: Options,
        trust: Trust,
    ) {
        let view = engine.view(Scope::Metadata);
        let Some(old) = self.find_entry(engine, &view).map(Found::node) else { return };
        let (life, options) = kept_terms(engine, &view, old, (&pair.key, &pair.value), options);
        let meta = renewed(engine, old, (&pair.key, &pair.value), life, options, trust);
        drop(view);
        engine.put_slow(self.hash, pair, meta, &|view, _| {
            self.find_entry(engine, view).map(EntryState::Live).ok_or(Inserted::Superseded)
        });
    }

    /// Starts the life of the old value again, on the terms that it was stored with.
    fn keep<K, V>(self, engine: &Engine<K, V>, trust: Trust) {
        let mut pending = PendingWork::new(engine);
        let view = engine.view(Scope::Key(self.hash));
        let Some(found) = self.find_entry(engine, &view) else { return };
        let entry = engine.entry(&view, found.node());
        let key = entry.key();
        let value = entry.value();
        let life = own_life(*entry).unwrap_or_else(|| {
            Life::ByRules(engine.ttl_by_rules(key, value).unwrap_or(Span::FOREVER))
        });
        let options = Options::new().weight(entry.weight());
        let meta = renewed(engine, *entry, (key, value), life, options, trust);
        ShardWriter::new(&view, &mut pending, meta.now).replace_timer(self.hash, |id| {
            if !entry.refresh_state()?.restart(self.id, meta.refresh?) {
                return None;
            }
            entry.deadlines()?.renew(&meta, id)
        });
    }

    /// Removes the entry in the key's turn, so that it supersedes no update. If an update has the turn, the source is
    /// asked again later.
    fn remove<K, V>(self, engine: &Engine<K, V>, key: K) {
        // A listener may update this key, so it must not run until the turn has been passed on.
        PendingWork::new(engine).with_callbacks_postponed(|_| {
            let Some(_turn) = engine.turns().try_take(self.hash, key) else {
                return self.retry_later(engine);
            };
            let mut pending = PendingWork::new(engine);
            let view = engine.view(Scope::Metadata);
            while let Some(found) = self.find_entry(engine, &view) {
                engine.remove_found(&view, &mut pending, found, RemovalCause::Explicit);
            }
        });
    }

    /// Counts a failure, and has the entry tried again.
    pub(crate) fn fail(self, engine: &RawEngine) {
        self.retry_later(engine);
        engine.count(&engine.view(Scope::Metadata), Counter::RefreshFailures, 1);
    }

    /// Has the entry come due again after a pause, if the attempt is still current.
    fn retry_later(self, engine: &RawEngine) {
        let now = engine.time().now();
        let backoff = engine.loads().backoff;
        let mut pending = PendingWork::new(engine);
        let view = engine.view(Scope::Metadata);
        if let Some(found) =
            find(&view, self.hash, |state| state.retry_later(self.id, now, backoff))
        {
            reschedule(&view, &mut pending, found.node(), now);
        }
    }
}

/// A refreshed value's time to live, and who chose it.
#[derive(Clone, Copy)]
enum Life {
    Own(Span),
    ByRules(Span),
}

fn own_life(entry: NodeRef<'_>) -> Option<Life> {
    entry.refresh_state()?.own_ttl().map(Life::Own)
}

/// The life of a value that replaces `old`, and its options with the tags that it keeps.
fn kept_terms<K, V>(
    engine: &Engine<K, V>,
    view: &View<'_>,
    old: NodeRef<'_>,
    (key, value): (&K, &V),
    mut options: Options,
) -> (Life, Options) {
    if options.tags.is_empty() {
        options.tags = engine.own_tags_of(view, old).unwrap_or(OwnTags::NONE);
    }
    let life = match options.ttl.map(|ttl| Span::new(Some(ttl))) {
        Some(ttl) if options.is_ttl_by_rules => Life::ByRules(ttl),
        Some(ttl) => Life::Own(ttl),
        None => (engine.ttl_by_rules(key, value).map(Life::ByRules))
            .or_else(|| own_life(old))
            .unwrap_or(Life::ByRules(Span::FOREVER)),
    };
    (life, options)
}

/// The terms of a refreshed value, which keeps the old one's pin and idle deadline.
fn renewed<K, V>(
    engine: &Engine<K, V>,
    old: NodeRef<'_>,
    (key, value): (&K, &V),
    life: Life,
    mut options: Options,
    trust: Trust,
) -> EntryMeta {
    let (Life::Own(ttl) | Life::ByRules(ttl)) = life;
    let is_own = matches!(life, Life::Own(_));
    options.ttl = Some(ttl.limit().unwrap_or(Duration::MAX));
    let mut meta = engine.meta_for(key, value, options).keeping_pin();
    meta.overrides.ttl = is_own;
    meta.begun_with(trust);
    if let Some(refresh) = &mut meta.refresh {
        refresh.own_ttl = is_own.then_some(ttl);
        refresh.origin = old.refresh_state().map(|state| state.origin);
    }
    let idle_at = old.deadlines().map_or(Deadline::NEVER, |deadlines| deadlines.idle_at());
    EntryMeta { idle_at, kind: WriteKind::Refresh, ..meta }
}

impl RawEngine {
    /// When an entry is due if it is given this deadline `now`. It is `None` if refreshes do not follow deadlines.
    pub(super) fn refresh_due_for(&self, now: Moment, expires_at: Deadline) -> Option<Deadline> {
        let time = self.refresh.as_ref()?.time;
        matches!(time, RefreshTime::ShareLeft(_)).then(|| time.due(now, expires_at, Cut::NONE))
    }

    /// Queues an entry that is due for refresh. It may be in another queue too.
    #[cold]
    pub(super) fn queue_refresh(&self, hash: KeyHash, priority: Priority) {
        self.with_writer(|writer, _, _| writer.queue_refresh(hash, priority));
    }

    /// Takes a queued hash of the highest priority, from the first shard that has one, starting at `from`.
    pub(crate) fn next_refresh(&self, from: usize) -> Option<KeyHash> {
        let opened = self.shards.opened();
        Priority::HIGHEST_FIRST.into_iter().find_map(|priority| {
            let mut shards =
                (0..opened).map(|step| self.shards.get(from.wrapping_add(step) % opened));
            shards.find_map(|shard| {
                IfBusy::Wait.claim(shard)?.refreshes[priority as usize].pop_front()
            })
        })
    }
}

impl ShardWriter<'_, '_> {
    /// Acts on the timer of a live entry that is refreshed.
    pub(super) fn advance_refresh(&mut self, hash: KeyHash, refresh: &RefreshState) {
        match refresh.on_timer(self.now, self.engine.loads.backoff) {
            Some(RefreshEvent::CameDue(priority)) => self.queue_refresh(hash, priority),
            Some(RefreshEvent::TimedOut) => {
                self.engine.count(self.view, Counter::RefreshFailures, 1)
            }
            None => {}
        }
    }

    pub(super) fn queue_refresh(&mut self, hash: KeyHash, priority: Priority) {
        let queue = &mut self.shard.refreshes[priority as usize];
        // While the workers are stuck, entries leave and others come due. Forget those that left.
        if queue.len() > 2 * self.engine.budget.len() + 64 {
            let mut seen = BTreeSet::new();
            let is_due = |node: NodeRef<'_>| node.refresh_state().is_some_and(RefreshState::is_due);
            queue.retain(|hash| self.view.find(*hash, is_due).is_some() && seen.insert(*hash));
        }
        queue.push_back(hash);
        self.pending.request_sweep_by(&self.shard, Deadline::PASSED);
    }
}
