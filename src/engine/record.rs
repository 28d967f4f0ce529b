//! The *records* through which a bounded `Map` is given a capacity and expiry.
//!
//! The map keeps its own keys and values. For each entry, an `Engine<(), P>` has a node with the entry's hash, weight and
//! deadlines, and a pointer `P` to it. Unlike a cache's node, a record changes in place. Only the holder of the entry's
//! write lock adds, changes or removes it, so eviction and expiry ask for that lock through [`RemovalHooks`].

#![allow(unsafe_code)]

use std::sync::Arc;

use super::budget::Charge;
use super::commit::ShardWriter;
use super::index::View;
use super::node::{Deadlines, EntryMeta, NodeRef, Pair, Shape};
use super::pending::PendingWork;
use super::reclaim::Scope;
use super::settings::ErasedHooks;
use super::stats::Counter;
use super::{Access, Engine, Purpose, Settings};
use crate::options::{Options, Temperature};
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;
use crate::sys::sync::thread_number;
use crate::sys::time::Deadline;

/// Lets a map keep an entry that is locked. Each function returns whether the record may be removed, which it then is.
pub(crate) trait RemovalHooks<P>: Send + Sync {
    fn try_evict(&self, hash: KeyHash, pointer: &P) -> bool;

    /// The entry may have been given a new value, so `is_expired` is to be asked under its lock.
    fn try_expire(&self, hash: KeyHash, pointer: &P, is_expired: &dyn Fn() -> bool) -> bool;
}

/// The pointer in a record.
///
/// # Safety
///
/// The node is of an `Engine<(), P>`.
#[inline]
unsafe fn pointer_of<P>(record: NodeRef<'_>) -> &P {
    const { assert!(!std::mem::needs_drop::<P>()) };
    // SAFETY: the caller's promise. The value has no destructor, so it lasts as long as the record's memory.
    unsafe { record.entry::<(), P>() }.value()
}

impl<P: 'static> Settings<(), P> {
    pub(crate) fn with_removal_hooks(self, hooks: impl RemovalHooks<P> + 'static) -> Self {
        let for_eviction = Arc::new(hooks);
        let for_expiry = Arc::clone(&for_eviction);
        let hooks = ErasedHooks {
            try_evict: Box::new(move |node| {
                // SAFETY: an engine calls its hooks with its own nodes.
                for_eviction.try_evict(node.hash(), unsafe { pointer_of(node) })
            }),
            try_expire: Box::new(move |node, now| {
                // SAFETY: as above.
                let pointer = unsafe { pointer_of(node) };
                for_expiry.try_expire(node.hash(), pointer, &|| node.expires_by(now))
            }),
        };
        Self { removal_hooks: Some(hooks), ..self }
    }
}

/// A record's deadlines, as they are kept while its entry is in no map or moves to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SavedDeadlines {
    pub(crate) expires_at: Deadline,
    pub(crate) idle_at: Deadline,
}

impl SavedDeadlines {
    pub(crate) const NEVER: Self = Self { expires_at: Deadline::NEVER, idle_at: Deadline::NEVER };
    pub(crate) const PASSED: Self =
        Self { expires_at: Deadline::PASSED, idle_at: Deadline::PASSED };

    fn of(record: NodeRef<'_>) -> Self {
        let deadlines = deadlines_of(record);
        Self { expires_at: deadlines.expires_at(), idle_at: deadlines.idle_at() }
    }

    pub(crate) fn earliest(self) -> Deadline {
        self.expires_at.min(self.idle_at)
    }
}

fn deadlines_of(record: NodeRef<'_>) -> Deadlines<'_> {
    record.deadlines().expect("a record has the full shape")
}

/// The weight and deadlines that a record is to be given.
#[derive(Clone, Copy)]
pub(crate) struct RecordTerms(EntryMeta);

impl RecordTerms {
    pub(crate) const EXPIRED: Self =
        Self(EntryMeta { expires_at: Deadline::PASSED, ..EntryMeta::PLAIN });
}

impl<P: Default> Engine<(), P> {
    /// The terms of a value with these options, or with deadlines that it has `kept`. This may read the clock.
    pub(crate) fn record_terms(
        &self,
        options: Options,
        kept: Option<SavedDeadlines>,
    ) -> RecordTerms {
        let mut meta = self.meta_for(&(), &P::default(), options);
        if let Some(kept) = kept {
            if kept != SavedDeadlines::NEVER {
                meta.now = self.now_for_deadline();
            }
            meta.expires_at = kept.expires_at;
            meta.idle_at = kept.idle_at;
        }
        RecordTerms(meta)
    }

    pub(crate) fn is_too_heavy(&self, terms: &RecordTerms) -> bool {
        self.budget.is_too_heavy(terms.0.weight)
    }

    /// Keeps room for this many records, or for `None` lets the table shrink again.
    pub(crate) fn reserve(&self, records: Option<usize>) {
        match records {
            Some(records) => self.index.reserve(records),
            None => self.index.forget_reservation(),
        }
    }

    /// Removes the records with this hash that expired while their entries were locked.
    #[cold]
    pub(crate) fn remove_expired_records(&self, hash: KeyHash) {
        self.with_writer(|writer, view, now| {
            let may_go =
                |record: NodeRef<'_>| record.expires_by(now) && self.may_expire(record, now);
            while let Some(found) = view.find(hash, may_go) {
                writer.remove(found, RemovalCause::Expired);
            }
        });
    }

    /// Shows `inspect` the record whose pointer `is_wanted` accepts, with its deadlines, which are
    /// [`SavedDeadlines::PASSED`] if it has expired.
    pub(crate) fn inspect_record<R>(
        &self,
        hash: KeyHash,
        is_wanted: impl Fn(&P) -> bool,
        inspect: impl FnOnce(&P, SavedDeadlines) -> R,
    ) -> Option<R> {
        let view = self.view(Scope::Key(hash));
        let record = view.find(hash, |record| is_wanted(self.entry(&view, record).value()))?.node();
        let deadlines = if self.has_expired(record) {
            SavedDeadlines::PASSED
        } else {
            SavedDeadlines::of(record)
        };
        Some(inspect(self.entry(&view, record).value(), deadlines))
    }
}

impl<P> Engine<(), P> {
    /// The record whose pointer `is_wanted` accepts, which must exist.
    #[inline]
    fn find_record<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        is_wanted: impl Fn(&P) -> bool,
    ) -> NodeRef<'p> {
        // SAFETY: the node is this engine's.
        let found = view.find(hash, |record| is_wanted(unsafe { pointer_of(record) }));
        found.expect("the entry has a record").node()
    }

    /// Whether a locked entry is alive, and if so counts the access. `is_wanted` accepts its record's pointer.
    pub(crate) fn access_record(
        &self,
        hash: KeyHash,
        is_wanted: impl Fn(&P) -> bool,
        access: Access,
        purpose: Purpose,
    ) -> bool {
        let view = self.view(Scope::Metadata);
        let record = self.find_record(&view, hash, is_wanted);
        let is_alive = !self.has_expired(record);
        if is_alive && access == Access::Use {
            record.note_use();
            if self.has_time_to_idle() {
                self.touch_if_alive(record, access, self.estimate_time());
            }
        }
        self.count_search(&view, hash, is_alive, purpose);
        is_alive
    }
}

/// The record of an entry whose lock is held.
pub(crate) struct Record<'r, P> {
    engine: &'r Engine<(), P>,
    node: NodeRef<'r>,
    /// Whether it has yet to be charged, and so has no ticket.
    is_new: bool,
}

impl<'r, P> Record<'r, P> {
    /// The record whose pointer `is_wanted` accepts, which must exist.
    ///
    /// # Safety
    ///
    /// The caller holds that entry's lock for as long as it uses the result.
    #[inline]
    pub(crate) unsafe fn find(
        engine: &'r Engine<(), P>,
        hash: KeyHash,
        is_wanted: impl Fn(&P) -> bool,
    ) -> Self {
        let address = engine.find_record(&engine.view(Scope::Metadata), hash, is_wanted).address();
        // SAFETY: a record is removed only under the entry's write lock.
        let node = unsafe { NodeRef::at(address) };
        Self { engine, node, is_new: false }
    }

    /// Adds a record, which counts for nothing until it is [charged](Record::charge).
    ///
    /// # Safety
    ///
    /// The entry has no record, and the caller holds its write lock for as long as it uses the result.
    pub(crate) unsafe fn add(engine: &'r Engine<(), P>, hash: KeyHash, pointer: P) -> Self {
        let meta = EntryMeta { least_shape: Shape::Full, ..EntryMeta::PLAIN };
        let mut pair = Pair { key: (), value: pointer };
        let mut pending = PendingWork::new(engine);
        let view = engine.view(Scope::Metadata);
        loop {
            let Err(vacancy) = view.seek(hash, |_| false) else { unreachable!("nothing matches") };
            let (record, _) = engine.new_node(
                &mut engine.shards.claim(),
                hash,
                None,
                pair,
                meta.terms(),
                Some(&meta),
            );
            let address = record.node().address();
            match engine.link_uncharged(&view, &mut pending, &vacancy, record) {
                Ok(()) => {
                    // SAFETY: as in `find`.
                    return Self { engine, node: unsafe { NodeRef::at(address) }, is_new: true };
                }
                Err(record) => pair = Engine::take_pair(record),
            }
        }
    }

    pub(crate) fn pointer(&self) -> &P {
        // SAFETY: the node is this engine's.
        unsafe { pointer_of(self.node) }
    }

    /// Removes the record with no notice, and then calls `unlink_entry`, before anything can run a listener.
    pub(crate) fn remove<R>(self, unlink_entry: impl FnOnce() -> R) -> R {
        let Self { engine, node, .. } = self;
        engine.budget.credit(-Charge::entry(node.weight()), thread_number());
        let view = engine.view(Scope::Metadata);
        let found = view.find(node.hash(), |other| other == node);
        let unlinked = found.and_then(|found| view.remove(found));
        drop(view);
        let contents = unlink_entry();
        let unlinked = unlinked.expect("only the entry's holder removes its record");
        PendingWork::new(engine).retire(&mut engine.shards.claim(), unlinked, Shape::Full);
        contents
    }

    /// Charges the entry for its weight, and restarts its deadlines if it has a new value. Then it calls
    /// `unlock`, and only after that tells the listener of those evicted to make room.
    pub(crate) fn charge(
        self,
        RecordTerms(meta): &RecordTerms,
        is_new_value: bool,
        unlock: impl FnOnce(),
    ) {
        let Self { engine, node, is_new } = self;
        let deadlines = deadlines_of(node);
        let paid = if is_new { 0 } else { node.weight() };
        let mut pending = PendingWork::new(engine);
        let view = engine.view(Scope::Metadata);
        let mut writer = ShardWriter::new(&view, &mut pending, meta.now);
        deadlines.set_weight(meta.weight);
        if is_new_value {
            writer.replace_timer(node.hash(), |id| {
                deadlines.begin(meta, id);
                Some(meta.first_event())
            });
            writer.expire_some();
        }
        if is_new {
            writer.admit(node.ticket(), meta.weight, 0, Temperature::Ordinary);
        } else {
            writer.charge(node.ticket(), meta.weight, paid);
        }
        engine.count(&view, Counter::Uncharged, u64::from(is_new).wrapping_neg());
        drop(writer);
        unlock();
    }

    pub(crate) fn deadlines(self) -> SavedDeadlines {
        SavedDeadlines::of(self.node)
    }
}
