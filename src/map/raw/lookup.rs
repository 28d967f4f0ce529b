//! Finding an entry and taking its lock, or adding one that is locked.
//!
//! A lookup locks the first entry with the key's hash, and then compares keys. If that entry is another key's or
//! stays locked, it compares keys under the segment's mutex, and so waits only for its own key.

use super::guard::{Exclusive, Held, Shared};
use super::lock::{Mode, Refusal};
use super::map::RawMap;
use super::node::{Node, NodePtr};
use super::table::{Attempt, LockedSegment, Seen, Walk};
use crate::engine::{Access, Purpose};
use crate::map::try_result::TryResult;
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{sized, spin_loop};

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
            let segment = self.table.lock(hash);
            let Some(node) = Self::find(&segment, hash, &is_wanted) else {
                return TryResult::Absent;
            };
            // SAFETY: the node stays linked while we hold the mutex.
            let lock = unsafe { node.as_ref() };
            if lock.try_lock(hash, mode).is_ok() {
                return TryResult::Present(node);
            } else if on_contention == OnContention::GiveUp {
                return TryResult::Locked;
            }
            let wait = lock.prepare_wait(mode);
            drop(segment);
            wait.wait();
        }
    }

    /// Searches one of this map's segments.
    #[inline]
    fn find(
        segment: &LockedSegment<'_>,
        hash: KeyHash,
        is_wanted: impl Fn(NodePtr, &K) -> bool,
    ) -> Option<NodePtr> {
        // SAFETY: the segment's mutex lets us read the key of any node in it.
        segment.find(hash, |node| is_wanted(node, unsafe { Node::<K, V>::at(node).key() }))
    }

    /// Takes the lock of a node that a walk of this map has seen, if it still has an entry with that hash.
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

    /// Keeps the lock of an entry that is alive, and counts the access in a managed map.
    ///
    /// # Safety
    ///
    /// The caller has just taken that node's lock in `mode`, and uses it further only through the result.
    #[inline(always)]
    unsafe fn if_alive(
        &self,
        locked: TryResult<NodePtr>,
        mode: Mode,
        access: Access,
        purpose: Purpose,
    ) -> TryResult<Held<'_, K, V>> {
        // SAFETY: the caller's promise.
        match locked.map(|node| unsafe { Held::new(self, node) }) {
            TryResult::Present(held)
                if self.managed.is_some() && !held.keep_if_alive(mode, access, purpose) =>
            {
                TryResult::Absent
            }
            held => held,
        }
    }

    /// Locks the next entry of a walk for reading.
    #[inline(always)]
    pub(in crate::map) fn read_next(&self, walk: &mut Walk) -> Option<Shared<'_, K, V>> {
        loop {
            let locked = self.lock_seen(walk.next(&self.table)?, Mode::Read);
            // SAFETY: we have just locked it for reading.
            let guard = unsafe {
                self.if_alive(locked, Mode::Read, Access::Peek, Purpose::Place)
                    .map(|held| Shared::new(held))
            };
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
            let guard = unsafe {
                self.if_alive(locked, Mode::Write, Access::Peek, Purpose::Place)
                    .map(|held| Exclusive::new(held))
            };
            if let TryResult::Present(guard) = guard {
                return Some(guard);
            }
        }
    }

    /// Locks a key's live entry. Every search for a key comes here, so a managed map's policy hears of every lookup.
    #[inline(always)]
    fn lock_key(
        &self,
        hash: KeyHash,
        (mode, on_contention): (Mode, OnContention),
        (access, purpose): (Access, Purpose),
        is_key: impl Fn(&K) -> bool,
    ) -> TryResult<Held<'_, K, V>> {
        let locked = self.lock(hash, mode, on_contention, move |_, key| is_key(key));
        if let (TryResult::Absent, Purpose::Lookup) = (&locked, purpose)
            && let Some(records) = self.records()
        {
            records.count_map_miss(hash);
        }
        // SAFETY: we have just locked it in that mode.
        unsafe { self.if_alive(locked, mode, access, purpose) }
    }

    #[inline(always)]
    pub(in crate::map) fn read(
        &self,
        hash: KeyHash,
        on_contention: OnContention,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> TryResult<Shared<'_, K, V>> {
        let held =
            self.lock_key(hash, (Mode::Read, on_contention), (access, Purpose::Lookup), is_key);
        // SAFETY: we have just locked it for reading.
        held.map(|held| unsafe { Shared::new(held) })
    }

    #[inline(always)]
    pub(in crate::map) fn write(
        &self,
        hash: KeyHash,
        on_contention: OnContention,
        is_key: impl Fn(&K) -> bool,
    ) -> TryResult<Exclusive<'_, K, V>> {
        self.write_for(Purpose::Lookup, hash, on_contention, is_key)
    }

    #[inline(always)]
    fn write_for(
        &self,
        purpose: Purpose,
        hash: KeyHash,
        on_contention: OnContention,
        is_key: impl Fn(&K) -> bool,
    ) -> TryResult<Exclusive<'_, K, V>> {
        let held =
            self.lock_key(hash, (Mode::Write, on_contention), (Access::Use, purpose), is_key);
        // SAFETY: we have just locked it for writing.
        held.map(|held| unsafe { Exclusive::new(held) })
    }

    /// As [`RawMap::write`], for a caller that is likely to remove the entry.
    #[inline(always)]
    pub(in crate::map) fn write_to_remove(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Exclusive<'_, K, V>> {
        self.table.prefetch_for_change(hash);
        self.write(hash, OnContention::Wait, is_key).try_unwrap()
    }

    /// Adds a locked entry to `segment`, which is this map's for `hash` and lacks the key.
    #[inline]
    fn add(
        &self,
        mut segment: LockedSegment<'_>,
        hash: KeyHash,
        key: K,
        value: Option<V>,
    ) -> Exclusive<'_, K, V> {
        let node = segment.take_spare_node().unwrap_or_else(Node::<K, V>::allocate);
        let is_vacant = value.is_none();
        // SAFETY: the node is closed and empty, so nobody else reads its key or value. It is linked with its
        // write lock held.
        unsafe {
            Node::<K, V>::at(node).key_ptr().write(key);
            if let Some(value) = value {
                Node::<K, V>::at(node).value_ptr().write(value);
            }
            self.table.link(segment, hash, node, is_vacant);
            Exclusive::added(Held::new(self, node), is_vacant)
        }
    }

    /// Adds a locked entry whose key is known to be absent.
    pub(super) fn add_distinct(&self, hash: KeyHash, key: K, value: V) -> Exclusive<'_, K, V> {
        self.add(self.table.lock(hash), hash, key, Some(value))
    }
}

/// A key's entry, locked for writing.
pub(in crate::map) enum Occupancy<'m, K, V> {
    /// It was there already, so the key that the caller gave is handed back.
    Old(Exclusive<'m, K, V>, K),
    New(Exclusive<'m, K, V>),
}

impl<K: Eq, V> RawMap<K, V> {
    /// Locks the key's entry, or adds a vacant one. Returns `None` if it gives up.
    #[inline(always)]
    pub(in crate::map) fn occupy(
        &self,
        hash: KeyHash,
        mut key: K,
        on_contention: OnContention,
    ) -> Option<Occupancy<'_, K, V>> {
        loop {
            match self.write(hash, on_contention, |stored| *stored == key) {
                TryResult::Present(guard) => return Some(Occupancy::Old(guard, key)),
                TryResult::Locked => return None,
                TryResult::Absent => match self.add_if_absent(hash, key, None) {
                    Ok(guard) => return Some(Occupancy::New(guard)),
                    Err((handed_back, _)) => key = handed_back,
                },
            }
        }
    }

    /// Stores a pair, and returns the value that it replaces.
    #[inline(always)]
    pub(in crate::map) fn insert(&self, hash: KeyHash, mut key: K, mut value: V) -> Option<V> {
        loop {
            if let TryResult::Present(guard) =
                self.write_for(Purpose::Place, hash, OnContention::Wait, |stored| *stored == key)
            {
                let old = guard.overwrite(value);
                self.notify(&key, &old, RemovalCause::Replaced);
                return Some(old);
            }
            let parts = self.add_if_absent(hash, key, Some(value)).err()?;
            (key, value) = (parts.0, parts.1.expect("the value is handed back"));
        }
    }

    /// Adds a locked entry, or hands back its parts if the key has just come.
    #[inline(never)]
    fn add_if_absent(
        &self,
        hash: KeyHash,
        key: K,
        value: Option<V>,
    ) -> Result<Exclusive<'_, K, V>, (K, Option<V>)> {
        self.table.prefetch_for_change(hash);
        let segment = self.table.lock(hash);
        match Self::find(&segment, hash, |_, stored| *stored == key) {
            Some(_) => Err((key, value)),
            None => Ok(self.add(segment, hash, key, value)),
        }
    }
}
