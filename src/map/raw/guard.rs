//! Holding an entry's lock.
//!
//! In a managed map, all that a writer has done is accounted for when it lets go: the entry is
//! weighed, given its deadlines, and room is made for it.

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};

use super::accounting::{EntryPointer, Records, access_record, add_record, record_of};
use super::lock::{Lock, Mode, UnlockOutcome};
use super::map::{Managed, RawMap};
use super::node::{Node, NodeId, NodePtr, discard};
use super::table::{Hold, LockedSegment};
use crate::engine::{Access, Purpose, Record, RecordTerms, SavedDeadlines};
use crate::options::Options;
use crate::outcome::RemovalCause;
use crate::sys::callback::catch_panic;
use crate::sys::hash::KeyHash;

/// A node whose lock we hold, in either mode. It has no destructor.
pub(super) struct Held<'m, K, V> {
    map: &'m RawMap<K, V>,
    node: NodePtr,
}

impl<K, V> Clone for Held<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Held<'_, K, V> {}

impl<'m, K, V> Held<'m, K, V> {
    /// # Safety
    ///
    /// The caller holds the lock of that node of `map`, and unlocks it only through the result or a copy, once.
    #[inline(always)]
    pub(super) unsafe fn new(map: &'m RawMap<K, V>, node: NodePtr) -> Self {
        Self { map, node }
    }

    #[inline(always)]
    fn node(&self) -> &Node<K, V> {
        // SAFETY: a node is unlinked, and so freed, only by the holder of its write lock.
        unsafe { Node::at(self.node) }
    }

    #[inline(always)]
    fn lock(&self) -> &Lock {
        &self.node().lock
    }

    #[inline(always)]
    fn key(&self) -> &K {
        // SAFETY: we hold the lock.
        unsafe { self.node().key() }
    }

    #[inline]
    fn lock_segment(self) -> LockedSegment<'m> {
        self.map.table.lock(self.lock().hash())
    }

    /// Keeps the lock if the entry is the wanted one. Otherwise, or if that panics, it unlocks.
    #[inline(always)]
    pub(super) fn keep_if(
        self,
        mode: Mode,
        hold: Option<Hold>,
        is_wanted: impl Fn(NodePtr, &K) -> bool,
    ) -> bool {
        struct Unlock<'m, K, V>(Held<'m, K, V>, Mode, Option<Hold>);

        impl<K, V> Drop for Unlock<'_, K, V> {
            #[inline(always)]
            fn drop(&mut self) {
                self.0.unlock_slowly(self.1, self.2);
            }
        }

        let unlock = Unlock(self, mode, hold);
        is_wanted(self.node, self.key()).then(|| mem::forget(unlock)).is_some()
    }

    /// Keeps the lock of a managed entry that is alive, and counts the access. A writer removes one that is not.
    #[inline(never)]
    pub(super) fn keep_if_alive(
        self,
        mode: Mode,
        hold: Option<Hold>,
        access: Access,
        purpose: Purpose,
    ) -> bool {
        let Some(records) = self.map.records() else { return true };
        // SAFETY: we hold the lock, and no writer lets go of a managed entry that has no record.
        let is_alive = |node, _: &K| unsafe { access_record(records, node, access, purpose) };
        if mode == Mode::Read {
            return self.keep_if(mode, hold, is_alive);
        }
        // SAFETY: the lock has just been taken for writing.
        let guard = unsafe { Exclusive::new(self) };
        let is_alive = is_alive(self.node, guard.key());
        if is_alive {
            mem::forget(guard);
        } else {
            discard(guard.remove(RemovalCause::Expired));
        }
        is_alive
    }

    /// Lets go of a read lock. The node may be freed from then on.
    #[inline(always)]
    fn unlock_read(self, hold: Option<Hold>) {
        match hold {
            // A managed entry's expiry may be waiting for this hold, and must not be missed.
            Some(hold) if self.map.managed.is_none() && hold.try_release_quickly() => {}
            Some(_) => self.unlock_slowly(Mode::Read, hold),
            None => self.finish_unlock(self.lock().unlock(Mode::Read)),
        }
    }

    /// Lets go of any kind of lock by an exchange, which misses no waiter. The node may be freed from then on.
    #[cold]
    #[inline(never)]
    fn unlock_slowly(self, mode: Mode, hold: Option<Hold>) {
        let Some(hold) = hold else { return self.finish_unlock(self.lock().unlock(mode)) };
        let hash = self.lock().hash();
        let queue = self.lock().wait_queue();
        if hold.release() {
            // The mark does not say whether a writer or the entry's expiry has made it.
            queue.wake();
            self.finish_unlock(UnlockOutcome::RemovalPending(hash));
        }
    }

    #[inline(always)]
    fn finish_unlock(self, outcome: UnlockOutcome) {
        if let UnlockOutcome::RemovalPending(hash) = outcome
            && let Some(records) = self.map.records()
        {
            records.remove_expired_records(hash);
        }
    }
}

/// A read lock on an entry, which has a value.
pub(in crate::map) struct Shared<'m, K, V> {
    held: Held<'m, K, V>,
    /// A reader that has none is counted in the lock.
    hold: Option<Hold>,
}

// SAFETY: it gives out only shared references. Dropping it drops or moves keys and values only in a
// managed map, where they are `Send`.
unsafe impl<K: Sync, V: Sync> Send for Shared<'_, K, V> {}
// SAFETY: it gives out only shared references.
unsafe impl<K: Sync, V: Sync> Sync for Shared<'_, K, V> {}

impl<'m, K, V> Shared<'m, K, V> {
    /// # Safety
    ///
    /// The lock is held for reading, by `hold` if there is one.
    #[inline(always)]
    pub(super) unsafe fn new(held: Held<'m, K, V>, hold: Option<Hold>) -> Self {
        Self { held, hold }
    }

    pub(super) fn hash(&self) -> KeyHash {
        self.held.lock().hash()
    }

    pub(super) fn node_id(&self) -> NodeId {
        NodeId::of(self.held.node)
    }

    pub(super) fn deadlines(&self) -> SavedDeadlines {
        let Some(records) = self.held.map.records() else { return SavedDeadlines::NEVER };
        // SAFETY: we hold the lock, and no writer lets go of a managed entry that has no record.
        unsafe { record_of(records, self.held.node) }.deadlines()
    }

    #[inline]
    pub(in crate::map) fn pair(&self) -> (&K, &V) {
        // SAFETY: we hold the lock, and no writer lets go of an entry that has no value.
        (self.held.key(), unsafe { self.held.node().value() })
    }
}

impl<K, V> Drop for Shared<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        self.held.unlock_read(self.hold);
    }
}

/// The write lock on an entry. If that has no value when this is dropped, it is removed.
pub(in crate::map) struct Exclusive<'m, K, V> {
    held: Held<'m, K, V>,
    state: WriteState,
    exclusive: PhantomData<&'m mut (K, V)>,
}

/// What a writer must remember until it lets go. It fills a word, since a guard with padding is slow to move.
#[derive(Clone, Copy)]
struct WriteState(usize);

impl WriteState {
    const HAS_VALUE: usize = 1;
    const HAS_NEW_VALUE: usize = 1 << 1;
    /// This writer added the entry, which then has no record yet.
    const IS_ADDED: usize = 1 << 2;

    #[inline(always)]
    fn has_value(self) -> bool {
        self.0 & Self::HAS_VALUE != 0
    }

    fn has_new_value(self) -> bool {
        self.0 & Self::HAS_NEW_VALUE != 0
    }

    #[inline]
    fn is_added(self) -> bool {
        self.0 & Self::IS_ADDED != 0
    }
}

// SAFETY: it can move the key and value out, and other threads may compare the key meanwhile.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Exclusive<'_, K, V> {}
// SAFETY: a shared reference to it gives out only shared references.
unsafe impl<K: Sync, V: Sync> Sync for Exclusive<'_, K, V> {}

impl<'m, K, V> Exclusive<'m, K, V> {
    /// # Safety
    ///
    /// The lock has just been taken for writing.
    #[inline(always)]
    pub(super) unsafe fn new(held: Held<'m, K, V>) -> Self {
        let state = WriteState(WriteState::HAS_VALUE);
        Self { held, state, exclusive: PhantomData }
    }

    /// # Safety
    ///
    /// The node has just been linked, with its write lock held, and with a value unless `is_vacant`.
    #[inline(always)]
    pub(super) unsafe fn added(held: Held<'m, K, V>, is_vacant: bool) -> Self {
        let has_value = if is_vacant { 0 } else { WriteState::HAS_VALUE };
        let state = WriteState(WriteState::IS_ADDED | WriteState::HAS_NEW_VALUE | has_value);
        Self { held, state, exclusive: PhantomData }
    }

    pub(in crate::map) fn map(&self) -> &'m RawMap<K, V> {
        self.held.map
    }

    pub(super) fn node_id(&self) -> NodeId {
        NodeId::of(self.held.node)
    }

    #[inline]
    pub(in crate::map) fn key(&self) -> &K {
        self.held.key()
    }

    #[inline]
    pub(in crate::map) fn pair(&self) -> (&K, &V) {
        assert!(self.state.has_value());
        // SAFETY: we hold the lock, and there is a value.
        (self.key(), unsafe { self.held.node().value() })
    }

    #[inline]
    pub(in crate::map) fn pair_mut(&mut self) -> (&K, &mut V) {
        assert!(self.state.has_value());
        // SAFETY: we are the writer, there is a value, and `&mut self` shows that it has no borrow.
        (self.key(), unsafe { &mut *self.held.node().value_ptr() })
    }

    #[inline(always)]
    pub(in crate::map) fn replace(&mut self, value: V) -> V {
        self.state.0 |= WriteState::HAS_NEW_VALUE;
        mem::replace(self.pair_mut().1, value)
    }

    /// Replaces the value, and lets go.
    #[inline(always)]
    pub(super) fn overwrite(mut self, value: V) -> V {
        self.replace(value)
    }

    pub(in crate::map) fn replace_key(&mut self, key: K) -> K {
        let _segment = self.held.lock_segment();
        // SAFETY: we are the writer, we hold the mutex, and `&mut self` shows that the key has no borrow.
        unsafe { self.held.node().key_ptr().replace(key) }
    }

    /// Gives a value to an entry that has none.
    #[inline]
    pub(in crate::map) fn fill(&mut self, value: V) {
        assert!(!self.state.has_value());
        self.state.0 |= WriteState::HAS_VALUE;
        // SAFETY: we are the writer.
        unsafe {
            self.held.node().value_ptr().write(value);
            if self.held.lock().is_vacant() {
                self.held.lock_segment().count_filled(self.held.node);
            }
        }
    }

    /// Passes the value through `change`. If that panics, the entry is removed.
    pub(in crate::map) fn alter(mut self, change: impl FnOnce(&K, V) -> V) {
        assert!(self.state.has_value());
        self.state.0 &= !WriteState::HAS_VALUE;
        // SAFETY: we are the writer, and have noted that the value is gone. This guard cannot be leaked.
        let value = change(self.key(), unsafe { self.held.node().value_ptr().read() });
        self.fill(value);
    }

    pub(in crate::map) fn downgrade(self) -> Shared<'m, K, V> {
        assert!(self.state.has_value());
        // Whatever unwinds, the lock is released at most once: by `shared`, if that has been made.
        let this = ManuallyDrop::new(self);
        let mut shared = None;
        let mut downgrade = || {
            this.held.lock().downgrade();
            shared = Some(Shared { held: this.held, hold: None });
        };
        match this.current_terms(None) {
            // One that is too heavy must stay for its reader, but goes straight after.
            Some((records, terms)) if records.is_too_heavy(&terms) => {
                this.record(records).charge(&RecordTerms::EXPIRED, true, downgrade);
            }
            Some((records, terms)) => {
                this.record(records).charge(&terms, this.state.has_new_value(), downgrade);
            }
            None => downgrade(),
        }
        shared.expect("`charge` calls its function")
    }

    /// Removes the entry, which has a value, and tells the listener.
    #[inline(always)]
    pub(in crate::map) fn remove(self, cause: RemovalCause) -> (K, V) {
        let (map, (key, value)) = (self.held.map, self.into_parts());
        let value = value.expect("the entry has a value");
        map.notify(&key, &value, cause);
        (key, value)
    }

    /// Removes the entry with no notification.
    #[inline(always)]
    pub(in crate::map) fn into_parts(self) -> (K, Option<V>) {
        let held = self.held;
        let state = self.state;
        mem::forget(self);
        // SAFETY: we are the writer, and this guard has been forgotten.
        let unlink = || unsafe {
            held.lock_segment().unlink(held.node, || held.node().take(state.has_value()))
        };
        match held.map.records().filter(|_| !state.is_added()) {
            Some(records) => {
                // SAFETY: we are the writer, and only an entry that we added lacks a record.
                let record = unsafe { record_of(records, held.node) };
                record.pointer().take();
                record.remove(unlink)
            }
            None => unlink(),
        }
    }

    /// The entry's record, which is added if there is none. It is asked for only as the guard ends.
    fn record(&self, records: &'m Records) -> Record<'m, EntryPointer> {
        // SAFETY: we are the writer, and only an entry that we added lacks a record.
        unsafe {
            if self.state.is_added() {
                add_record(records, self.held.node)
            } else {
                record_of(records, self.held.node)
            }
        }
    }

    /// A managed entry's weight and deadlines as they are now, unless they cannot have changed. A value that has come
    /// from another map has `kept` deadlines, and the rules are not asked for new ones.
    ///
    /// A guard may be dropped during a panic, so one in the user's functions goes no further. The value then weighs 1
    /// if the weigher panicked, and has expired if its deadline could not be worked out.
    fn current_terms(&self, kept: Option<SavedDeadlines>) -> Option<(&'m Records, RecordTerms)> {
        let Managed { records, rules, .. } = self.held.map.managed.as_deref()?;
        if !self.state.has_new_value() && rules.weigher.is_none() {
            return None;
        }
        let (key, value) = self.pair();
        let weight = rules.weigher.as_ref().and_then(|weigh| catch_panic(|| weigh(key, value)));
        let expiry = rules.expiry.as_ref().filter(|_| self.state.has_new_value() && kept.is_none());
        let terms = catch_panic(|| {
            let ttl = expiry.and_then(|expiry| expiry(key, value));
            let options = Options { weight, ttl, ..Options::new() };
            records.record_terms(options, kept)
        });
        Some((records, terms.unwrap_or(RecordTerms::EXPIRED)))
    }

    /// Lets go of an entry whose value has come from another map, where it had these deadlines.
    pub(super) fn release_with_deadlines(self, deadlines: SavedDeadlines) {
        let guard = ManuallyDrop::new(self);
        Self::release_slowly(guard.held, guard.state, Some(&deadlines));
    }

    /// Ends the guard of a managed entry, or of one that has no value or has a waiter. It takes the guard's fields by value, so that
    /// they can stay in registers in the usual case.
    #[inline(never)]
    fn release_slowly(held: Held<'m, K, V>, state: WriteState, kept: Option<&SavedDeadlines>) {
        let guard = ManuallyDrop::new(Self { held, state, exclusive: PhantomData });
        if !state.has_value() {
            return drop(ManuallyDrop::into_inner(guard).into_parts());
        }
        match guard.current_terms(kept.copied()) {
            Some((records, terms)) if records.is_too_heavy(&terms) => {
                discard(ManuallyDrop::into_inner(guard).remove(RemovalCause::Evicted));
            }
            Some((records, terms)) => {
                let mut outcome = UnlockOutcome::Done;
                let unlock = || outcome = held.lock().unlock(Mode::Write);
                guard.record(records).charge(&terms, state.has_new_value(), unlock);
                held.finish_unlock(outcome);
            }
            None => held.unlock_slowly(Mode::Write, None),
        }
    }
}

impl<K, V> Drop for Exclusive<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        let is_plain = self.state.has_value() && self.held.map.managed.is_none();
        if !(is_plain && self.held.lock().try_unlock_write_quickly()) {
            Self::release_slowly(self.held, self.state, None);
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use crate::Map;

    #[test]
    fn readers_stop_writing_an_entry_that_is_read_often_until_it_is_written() {
        for map in [Map::new(), Map::builder().max_capacity(9).build()] {
            map.insert(1, 1);
            let is_held = || map.get(&1).unwrap().0.hold.is_some();
            assert!(!is_held());
            assert!((0..5_000).any(|_| is_held()));
            assert!(map.iter().next().unwrap().0.hold.is_some());

            let guard = map.get(&1);
            assert!(map.try_get_mut(&1).is_locked());
            drop(guard);
            assert!(is_held(), "a writer that gives up leaves the bias");
            map.insert(1, 2);
            assert!(!is_held());
        }
    }
}
