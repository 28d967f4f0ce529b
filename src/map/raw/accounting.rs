//! Applying a managed map's capacity and expiry, through a store of the kind that a cache has.
//!
//! Each entry has a *record* in the store: a node with the entry's hash, weight and deadlines, and a pointer
//! to it. Only the holder of the entry's write lock adds, changes or removes the record. Eviction and expiry try
//! for that lock through [`RemovalHooks`], and never wait for it,
//! though they do take the mutex of the table's shard.

use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::lock::{Lock, Mode};
use super::node::NodePtr;
use super::table::Table;
use crate::budget::Charge;
use crate::expiry::{Deadline, Moment};
use crate::hash::KeyHash;
use crate::node::{EntryMeta, NodeRef, Pair};
use crate::outcome::RemovalCause;
use crate::reclaim::Scope;
use crate::stats::Counter;
use crate::store::pending::PendingWork;
use crate::store::read::Access;
use crate::store::writer::ShardWriter;
use crate::store::{RemovalHooks, Store};
use crate::sync::{AtomicPtr, Relaxed, thread_number};

pub(super) type Records = Store<(), EntryPointer>;

/// The value of a record. It is cleared before the entry is unlinked, so under the mutex of the entry's shard,
/// it is either null or an entry that is linked.
#[derive(Default)]
pub(super) struct EntryPointer(AtomicPtr<Lock>);

impl EntryPointer {
    /// The pointer in a record. No function here is given any other node.
    #[inline]
    fn of<'r>(record: NodeRef<'r>) -> &'r Self {
        // SAFETY: the value has no destructor, so it lasts as long as the record's memory.
        unsafe { record.entry::<(), Self>() }.value()
    }

    #[inline]
    fn get(&self) -> Option<NodePtr> {
        NonNull::new(self.0.load(Relaxed))
    }

    pub(super) fn take(&self) -> Option<NodePtr> {
        NonNull::new(self.0.swap(ptr::null_mut(), Relaxed))
    }
}

/// The hooks close an entry's lock when they succeed, so it is absent until the store's listener unlinks it.
pub(super) struct LockToRemove(pub(super) Arc<Table>);

impl LockToRemove {
    fn close_if(&self, record: NodeRef<'_>, try_lock: impl FnOnce(&Lock) -> bool) -> bool {
        let _shard = self.0.lock(record.hash());
        // SAFETY: we hold the mutex, so the entry is linked.
        let lock = EntryPointer::of(record).get().map(|entry| unsafe { entry.as_ref() });
        lock.filter(|lock| try_lock(lock)).map(Lock::close).is_some()
    }
}

impl RemovalHooks for LockToRemove {
    fn try_evict(&self, record: NodeRef<'_>) -> bool {
        self.close_if(record, |lock| lock.try_lock_to_remove(false))
    }

    /// Fails if the entry has been given a new value since it was seen to expire. If its lock is held, the holder is
    /// to call [`remove_expired`] after unlocking.
    fn try_expire(&self, record: NodeRef<'_>, now: Moment) -> bool {
        self.close_if(record, |lock| {
            lock.try_lock_to_remove(true) && {
                let is_expired = record.expires_by(now);
                if !is_expired {
                    // It has just been found alive, so a removal that was deferred is not needed.
                    let _ = lock.unlock(Mode::Write);
                }
                is_expired
            }
        })
    }
}

/// Removes the entries with this hash that expired while they were locked.
#[cold]
pub(super) fn remove_expired(records: &Records, hash: KeyHash) {
    records.with_writer(|writer, view, now| {
        let is_ours =
            |record: NodeRef<'_>| record.expires_by(now) && records.may_expire(record, now);
        while let Some(found) = view.find(hash, is_ours) {
            writer.remove(found, RemovalCause::Expired);
        }
    });
}

/// When an entry expires, in a form that can go with it to another map that has the same clock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct SavedDeadlines {
    pub(super) expires_at: Deadline,
    pub(super) idle_at: Deadline,
}

impl SavedDeadlines {
    pub(super) const NEVER: Self = Self { expires_at: Deadline::NEVER, idle_at: Deadline::NEVER };
    pub(super) const PASSED: Self =
        Self { expires_at: Deadline::PASSED, idle_at: Deadline::PASSED };

    fn of(record: NodeRef<'_>) -> Self {
        let deadlines = record.deadlines().expect("a record has the full shape");
        Self { expires_at: deadlines.expires_at(), idle_at: deadlines.idle_at() }
    }

    pub(super) fn earliest(self) -> Deadline {
        self.expires_at.min(self.idle_at)
    }

    /// Puts these in place of the deadlines that `records` worked out for a value. This may read the clock.
    pub(super) fn apply(self, records: &Records, meta: EntryMeta) -> EntryMeta {
        // A store checks no deadline until it has been asked for the time to count one from.
        let now = if self == Self::NEVER { meta.now } else { records.now_for_deadline() };
        EntryMeta { expires_at: self.expires_at, idle_at: self.idle_at, now, ..meta }
    }
}

/// Takes from the store an entry of a map that is being consumed, and returns its deadlines, which are
/// [`SavedDeadlines::PASSED`] if it has expired. Returns `None` if the entry has no record, as when the store is
/// already removing it.
pub(super) fn disown(records: &Records, hash: KeyHash, entry: NodePtr) -> Option<SavedDeadlines> {
    let view = records.view(Scope::Metadata);
    let record = view.find(hash, |record| EntryPointer::of(record).get() == Some(entry))?.node();
    // The clock is user code, so it runs while the store can still remove the entry.
    let has_expired = records.has_expired(record);
    let deadlines = if has_expired { SavedDeadlines::PASSED } else { SavedDeadlines::of(record) };
    EntryPointer::of(record).take().map(|_| deadlines)
}

/// The record of an entry whose lock is held.
pub(super) struct Record<'r> {
    records: &'r Records,
    node: NodeRef<'r>,
    /// Whether it has yet to be charged, and so has no ticket.
    is_new: bool,
}

impl<'r> Record<'r> {
    /// # Safety
    ///
    /// The entry has a record, and the caller holds the entry's lock for as long as it uses the result.
    pub(super) unsafe fn of(records: &'r Records, entry: NodePtr) -> Self {
        let view = records.view(Scope::Metadata);
        // SAFETY: the caller holds the entry's lock.
        let hash = unsafe { entry.as_ref() }.hash();
        let found = view.find(hash, |record| EntryPointer::of(record).get() == Some(entry));
        // SAFETY: a record is removed only under the entry's write lock.
        let node = unsafe { NodeRef::at(found.expect("the entry has a record").node().address()) };
        Self { records, node, is_new: false }
    }

    /// # Safety
    ///
    /// The entry has no record, and the caller holds its write lock for as long as it uses the result.
    pub(super) unsafe fn add(records: &'r Records, entry: NodePtr) -> Self {
        // SAFETY: the caller holds the entry's lock.
        let hash = unsafe { entry.as_ref() }.hash();
        // A weight this large gives a node the shape in which weight and deadlines can change.
        let meta = EntryMeta { weight: u64::MAX, ..EntryMeta::PLAIN };
        let mut pair = Pair { key: (), value: EntryPointer(AtomicPtr::new(entry.as_ptr())) };
        let mut pending = PendingWork::new(records);
        let view = records.view(Scope::Metadata);
        loop {
            let Err(vacancy) = view.seek(hash, |_| false) else { unreachable!("nothing matches") };
            let mut writer = ShardWriter::new(&view, &mut pending, Moment::START);
            let record = records.new_node(&mut writer, hash, None, pair, &meta).node;
            drop(writer);
            let address = record.node().address();
            match records.link_uncharged(&view, &mut pending, &vacancy, record) {
                Ok(()) => {
                    // SAFETY: as in `of`.
                    return Self { records, node: unsafe { NodeRef::at(address) }, is_new: true };
                }
                Err(record) => pair = records.take_pair(record),
            }
        }
    }

    /// Removes the record with no notification, and then calls `unlink_entry`, before anything can run a listener.
    pub(super) fn remove<R>(self, unlink_entry: impl FnOnce() -> R) -> R {
        let Self { records, node, .. } = self;
        EntryPointer::of(node).take();
        records.budget().credit(-Charge::entry(node.weight()), thread_number());
        let view = records.view(Scope::Metadata);
        let found = view.find(node.hash(), |other| other == node);
        let unlinked = found.and_then(|found| view.remove(found));
        drop(view);
        let contents = unlink_entry();
        records.retire(unlinked.expect("only the entry's holder removes its record"));
        contents
    }

    /// Charges the entry for its weight, and restarts its deadlines if it has a new value. Then it calls
    /// `unlock`, and only after that tells the listener of those evicted to make room.
    pub(super) fn charge(self, meta: &EntryMeta, is_new_value: bool, unlock: impl FnOnce()) {
        let Self { records, node, is_new } = self;
        let deadlines = node.deadlines().expect("a record has the full shape");
        let paid = if is_new { 0 } else { node.weight() };
        let mut pending = PendingWork::new(records);
        let view = records.view(Scope::Metadata);
        let mut writer = ShardWriter::new(&view, &mut pending, meta.now);
        deadlines.set_weight(meta.weight);
        if is_new_value {
            writer.replace_timer(node.hash(), |id| {
                deadlines.begin(meta, id);
                Some(meta.first_event())
            });
            writer.expire_some();
        }
        writer.charge_and_make_room(node.ticket(), meta.weight, paid, is_new);
        records.count(&view, Counter::Uncharged, u64::from(is_new).wrapping_neg());
        drop(writer);
        unlock();
    }

    pub(super) fn deadlines(self) -> SavedDeadlines {
        SavedDeadlines::of(self.node)
    }

    /// Whether the entry is alive, and if so counts the access.
    pub(super) fn access(self, access: Access) -> bool {
        let Self { records, node, .. } = self;
        let is_alive = !records.has_expired(node);
        if is_alive && access == Access::Use {
            node.note_use();
            if records.has_time_to_idle() {
                records.touch_if_alive(node, access, records.estimate_time());
            }
        }
        is_alive
    }
}
