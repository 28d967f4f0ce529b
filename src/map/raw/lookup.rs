//! Finding an entry and taking its lock, or adding one that is locked.
//!
//! A lookup locks the first entry with the key's hash, and then compares keys. If that entry is another key's or
//! stays locked, it compares keys under the shard's mutex, and so waits only for its own key.

use super::accounting::Record;
use super::guard::{Exclusive, Held, Shared};
use super::lock::{Mode, Refusal};
use super::map::RawMap;
use super::node::{Node, NodePtr};
use super::table::{Attempt, LockedShard, Seen, Walk};
use crate::hash::KeyHash;
use crate::map::try_result::TryResult;
use crate::outcome::RemovalCause;
use crate::store::read::Access;
use crate::sync::{sized, spin_loop};

/// How often a lookup tries a locked entry again before it goes to sleep.
const SPINS: usize = sized(32, 0);

/// What to do about an entry that is locked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::map) enum OnContention {
    Wait,
    GiveUp,
}

impl<K, V> RawMap<K, V> {
    /// Takes the lock of the entry that `is_wanted` picks, which may have expired.
    #[inline(always)]
    fn lock(
        &self,
        hash: KeyHash,
        mode: Mode,
        on_contention: OnContention,
        is_wanted: impl Fn(NodePtr, &K) -> bool,
    ) -> TryResult<NodePtr> {
        match self.try_lock_first(hash, mode, &is_wanted) {
            Attempt::Locked(node) => TryResult::Present(node),
            Attempt::Absent => TryResult::Absent,
            Attempt::Busy | Attempt::Collision => {
                self.lock_contended(hash, mode, on_contention, is_wanted)
            }
        }
    }

    /// Tries the first entry with this hash, and keeps its lock only if it is the wanted one.
    #[inline(always)]
    fn try_lock_first(
        &self,
        hash: KeyHash,
        mode: Mode,
        is_wanted: impl Fn(NodePtr, &K) -> bool,
    ) -> Attempt {
        match self.table.try_lock_node(hash, mode) {
            // SAFETY: we have just taken that node's lock.
            Attempt::Locked(node) if !unsafe { Held::new(self, node) }.keep_if(mode, is_wanted) => {
                Attempt::Collision
            }
            attempt => attempt,
        }
    }

    #[cold]
    #[inline(never)]
    fn lock_contended(
        &self,
        hash: KeyHash,
        mode: Mode,
        on_contention: OnContention,
        is_wanted: impl Fn(NodePtr, &K) -> bool,
    ) -> TryResult<NodePtr> {
        loop {
            for _ in (0..SPINS).filter(|_| on_contention == OnContention::Wait) {
                match self.try_lock_first(hash, mode, &is_wanted) {
                    Attempt::Locked(node) => return TryResult::Present(node),
                    Attempt::Absent => return TryResult::Absent,
                    Attempt::Busy => spin_loop(),
                    Attempt::Collision => break,
                }
            }
            let shard = self.table.lock(hash);
            let Some(node) = Self::find(&shard, hash, &is_wanted) else { return TryResult::Absent };
            // SAFETY: the node stays linked while we hold the mutex.
            let lock = unsafe { node.as_ref() };
            if lock.try_lock(hash, mode).is_ok() {
                return TryResult::Present(node);
            } else if on_contention == OnContention::GiveUp {
                return TryResult::Locked;
            }
            let wait = lock.prepare_wait(mode);
            drop(shard);
            wait.wait();
        }
    }

    /// Searches one of this map's shards.
    #[inline]
    fn find(
        shard: &LockedShard<'_>,
        hash: KeyHash,
        is_wanted: impl Fn(NodePtr, &K) -> bool,
    ) -> Option<NodePtr> {
        // SAFETY: the shard's mutex lets us read the key of any node in it.
        shard.find(hash, |node| is_wanted(node, unsafe { Node::<K, V>::at(node).key() }))
    }

    /// Takes the lock of a node that a walk of this map has seen, unless it has left.
    #[inline(always)]
    fn lock_seen(&self, seen: Seen<'_>, mode: Mode) -> TryResult<NodePtr> {
        match seen.lock().try_lock(seen.hash, mode) {
            Ok(()) => TryResult::Present(seen.node()),
            Err(Refusal::NoMatch) => TryResult::Absent,
            Err(Refusal::Busy) => {
                self.lock_contended(seen.hash, mode, OnContention::Wait, move |node, _| {
                    node == seen.node()
                })
            }
        }
    }

    /// # Safety
    ///
    /// The caller has just taken that node's lock for reading.
    #[inline(always)]
    unsafe fn shared_if_alive(
        &self,
        locked: TryResult<NodePtr>,
        access: Access,
    ) -> TryResult<Shared<'_, K, V>> {
        // SAFETY: the caller's promise.
        match locked.map(|node| unsafe { Shared::new(Held::new(self, node)) }) {
            TryResult::Present(guard) if !self.admits(guard.node(), access) => TryResult::Absent,
            guard => guard,
        }
    }

    /// # Safety
    ///
    /// The caller has just taken that node's lock for writing.
    #[inline(always)]
    unsafe fn exclusive_if_alive(
        &self,
        locked: TryResult<NodePtr>,
        access: Access,
    ) -> TryResult<Exclusive<'_, K, V>> {
        // SAFETY: the caller's promise.
        match locked.map(|node| unsafe { Exclusive::new(Held::new(self, node)) }) {
            TryResult::Present(guard) if !self.admits(guard.node(), access) => {
                guard.expire();
                TryResult::Absent
            }
            guard => guard,
        }
    }

    /// Locks the next entry of a walk for reading.
    #[inline(always)]
    pub(in crate::map) fn read_next(&self, walk: &mut Walk) -> Option<Shared<'_, K, V>> {
        loop {
            let locked = self.lock_seen(walk.next(&self.table)?, Mode::Read);
            // SAFETY: we have just locked it for reading.
            let guard = unsafe { self.shared_if_alive(locked, Access::Peek) };
            if let TryResult::Present(guard) = guard {
                return Some(guard);
            }
        }
    }

    /// Locks the next entry of a walk for writing.
    #[inline(always)]
    pub(in crate::map) fn write_next(&self, walk: &mut Walk) -> Option<Exclusive<'_, K, V>> {
        loop {
            let locked = self.lock_seen(walk.next(&self.table)?, Mode::Write);
            // SAFETY: we have just locked it for writing.
            let guard = unsafe { self.exclusive_if_alive(locked, Access::Peek) };
            if let TryResult::Present(guard) = guard {
                return Some(guard);
            }
        }
    }

    /// Whether an entry that the caller has just locked is alive. If so, a managed map counts the access.
    #[inline(always)]
    fn admits(&self, node: NodePtr, access: Access) -> bool {
        // SAFETY: the caller holds the lock, and no writer lets go of a managed entry that has no record.
        self.records().is_none_or(|records| unsafe { Record::of(records, node) }.access(access))
    }

    #[inline(always)]
    pub(in crate::map) fn read(
        &self,
        hash: KeyHash,
        on_contention: OnContention,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> TryResult<Shared<'_, K, V>> {
        let locked = self.lock(hash, Mode::Read, on_contention, move |_, key| is_key(key));
        // SAFETY: we have just locked it for reading.
        unsafe { self.shared_if_alive(locked, access) }
    }

    #[inline(always)]
    pub(in crate::map) fn write(
        &self,
        hash: KeyHash,
        on_contention: OnContention,
        is_key: impl Fn(&K) -> bool,
    ) -> TryResult<Exclusive<'_, K, V>> {
        let locked = self.lock(hash, Mode::Write, on_contention, move |_, key| is_key(key));
        // SAFETY: we have just locked it for writing.
        unsafe { self.exclusive_if_alive(locked, Access::Use) }
    }

    /// Adds a locked entry to `shard`, which is this map's for `hash` and lacks the key.
    #[inline]
    fn add(
        &self,
        mut shard: LockedShard<'_>,
        hash: KeyHash,
        key: K,
        value: Option<V>,
    ) -> Exclusive<'_, K, V> {
        let node = shard.take_spare_node().unwrap_or_else(Node::<K, V>::allocate);
        let is_vacant = value.is_none();
        // SAFETY: the node is closed and empty, so nobody else reads its key or value. It is linked with its
        // write lock held.
        unsafe {
            Node::<K, V>::at(node).key_ptr().write(key);
            if let Some(value) = value {
                Node::<K, V>::at(node).value_ptr().write(value);
            }
            self.table.link(shard, hash, node, is_vacant);
            Exclusive::added(Held::new(self, node), is_vacant)
        }
    }

    /// Adds an entry whose key is known to be absent.
    pub(super) fn add_distinct(&self, hash: KeyHash, key: K, value: V) {
        self.add(self.table.lock(hash), hash, key, Some(value));
    }
}

/// A key's entry, locked for writing.
pub(in crate::map) enum Occupancy<'m, K, V> {
    /// It was there already, so the key and value that the caller gave are handed back.
    Old(Exclusive<'m, K, V>, K, Option<V>),
    New(Exclusive<'m, K, V>),
}

impl<K: Eq, V> RawMap<K, V> {
    /// Locks the key's entry, or adds one that holds `value`. Returns `None` if it gives up.
    #[inline(always)]
    pub(in crate::map) fn occupy(
        &self,
        hash: KeyHash,
        mut key: K,
        mut value: Option<V>,
        on_contention: OnContention,
    ) -> Option<Occupancy<'_, K, V>> {
        loop {
            match self.write(hash, on_contention, |stored| *stored == key) {
                TryResult::Present(guard) => return Some(Occupancy::Old(guard, key, value)),
                TryResult::Locked => return None,
                TryResult::Absent => match self.add_if_absent(hash, key, value) {
                    Ok(guard) => return Some(Occupancy::New(guard)),
                    Err(parts) => (key, value) = parts,
                },
            }
        }
    }

    /// Stores a pair, and returns the value that it replaces.
    #[inline(always)]
    pub(in crate::map) fn insert(&self, hash: KeyHash, key: K, value: V) -> Option<V> {
        let Occupancy::Old(mut guard, key, Some(value)) =
            self.occupy(hash, key, Some(value), OnContention::Wait)?
        else {
            return None;
        };
        let old = guard.replace(value);
        drop(guard);
        self.notify(&key, &old, RemovalCause::Replaced);
        Some(old)
    }

    /// Adds a locked entry, or hands back its parts if the key has just come.
    #[inline(never)]
    fn add_if_absent(
        &self,
        hash: KeyHash,
        key: K,
        value: Option<V>,
    ) -> Result<Exclusive<'_, K, V>, (K, Option<V>)> {
        let shard = self.table.lock(hash);
        match Self::find(&shard, hash, |_, stored| *stored == key) {
            Some(_) => Err((key, value)),
            None => Ok(self.add(shard, hash, key, value)),
        }
    }
}
