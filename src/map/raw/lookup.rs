//! Finding an entry and taking its lock, or adding one that is locked.
//!
//! A lookup locks the first entry with the key's hash, and then compares keys. If that entry is another key's, stays
//! locked or is biased against a writer, it compares keys under the segment's mutex, and so waits only for its own key.

use super::guard::{Exclusive, Held, Shared};
use super::lock::{Mode, Refusal};
use super::map::RawMap;
use super::node::{Node, NodePtr};
use super::table::{
    Attempt, DrainOutcome, Hold, Locked, LockedSegment, Seen, Table, Walk, mark_wanted,
};
use super::wait::{Backstop, PreparedWait};
use crate::engine::{Access, Purpose};
use crate::map::try_result::TryResult;
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;
use crate::sys::sync::sized;

/// How often a lookup tries a locked entry before it goes to sleep.
const TRIES: usize = sized(32, 1);

/// What to do about an entry that is locked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::map) enum OnContention {
    Wait,
    GiveUp,
}

impl OnContention {
    fn tries(self) -> usize {
        if self == Self::Wait { TRIES } else { 1 }
    }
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
    ) -> TryResult<Locked> {
        let attempt = self.table.try_lock_first_match(hash, mode);
        // SAFETY: we have just made the attempt.
        match unsafe { self.keep_if_wanted(attempt, mode, &is_wanted) } {
            Attempt::Locked(locked) => TryResult::Present(locked),
            Attempt::Absent => TryResult::Absent,
            Attempt::Busy | Attempt::NeedsMutex => {
                self.lock_contended(hash, mode, on_contention, is_wanted)
            }
        }
    }

    /// Keeps the lock that an attempt on this map has just taken only if its entry is the wanted one.
    ///
    /// # Safety
    ///
    /// The attempt was made in `mode`, and the caller uses its lock further only through the result.
    #[inline(always)]
    unsafe fn keep_if_wanted(
        &self,
        attempt: Attempt,
        mode: Mode,
        is_wanted: impl Fn(NodePtr, &K) -> bool,
    ) -> Attempt {
        let Attempt::Locked(Locked { node, hold }) = attempt else { return attempt };
        // SAFETY: the caller's promise.
        let held = unsafe { Held::new(self, node) };
        if held.keep_if(mode, hold, is_wanted) { attempt } else { Attempt::NeedsMutex }
    }

    #[cold]
    #[inline(never)]
    fn lock_contended(
        &self,
        hash: KeyHash,
        mode: Mode,
        on_contention: OnContention,
        is_wanted: impl Fn(NodePtr, &K) -> bool,
    ) -> TryResult<Locked> {
        let mut backstop = Backstop::FIRST;
        loop {
            for _ in 0..on_contention.tries() {
                let attempt = self.table.try_lock_node(hash, mode);
                // SAFETY: we have just made the attempt.
                match unsafe { self.keep_if_wanted(attempt, mode, &is_wanted) } {
                    Attempt::Locked(locked) => return TryResult::Present(locked),
                    Attempt::Absent => return TryResult::Absent,
                    Attempt::Busy => std::hint::spin_loop(),
                    Attempt::NeedsMutex => break,
                }
            }
            let segment = self.table.lock(hash);
            let Some(node) = Self::find(&segment, hash, &is_wanted) else {
                return TryResult::Absent;
            };
            // SAFETY: the node is linked in that segment.
            let next =
                unsafe { lock_or_prepare_wait(&self.table, &segment, node, mode, on_contention) };
            drop(segment);
            match next {
                NextStep::Locked => return TryResult::Present(Locked { node, hold: None }),
                NextStep::GiveUp => return TryResult::Locked,
                // Every release in a managed map is an exchange, which misses no waiter.
                NextStep::AwaitRelease(wait) if self.managed.is_some() => wait.wait(None),
                NextStep::AwaitRelease(wait) | NextStep::AwaitSearch(wait) => {
                    wait.wait(Some(&mut backstop))
                }
            }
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
    fn lock_seen(&self, seen: Seen<'_>, mode: Mode) -> TryResult<Locked> {
        // SAFETY: the walk's lease keeps the node allocated.
        match unsafe { self.table.try_lock_leased(seen.node(), seen.hash, mode) } {
            Ok(locked) => TryResult::Present(locked),
            Err(Refusal::NoMatch) => TryResult::Absent,
            Err(Refusal::Busy | Refusal::Biased) => {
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
        locked: TryResult<Locked>,
        mode: Mode,
        access: Access,
        purpose: Purpose,
    ) -> TryResult<(Held<'_, K, V>, Option<Hold>)> {
        // SAFETY: the caller's promise.
        match locked.map(|Locked { node, hold }| (unsafe { Held::new(self, node) }, hold)) {
            TryResult::Present((held, hold))
                if self.managed.is_some() && !held.keep_if_alive(mode, hold, access, purpose) =>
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
                    .map(|(held, hold)| Shared::new(held, hold))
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
                    .map(|(held, _)| Exclusive::new(held))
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
    ) -> TryResult<(Held<'_, K, V>, Option<Hold>)> {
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
        held.map(|(held, hold)| unsafe { Shared::new(held, hold) })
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
        held.map(|(held, _)| unsafe { Exclusive::new(held) })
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

/// What a lookup does once it has released the segment's mutex.
enum NextStep {
    Locked,
    GiveUp,
    AwaitRelease(PreparedWait),
    /// A stalled search is in the way, and will wake nobody.
    AwaitSearch(PreparedWait),
}

/// Takes a node's lock if it can, and ends its bias if a writer must.
///
/// # Safety
///
/// The node is linked in `segment`, which is that table's.
unsafe fn lock_or_prepare_wait(
    table: &Table,
    segment: &LockedSegment<'_>,
    node: NodePtr,
    mode: Mode,
    on_contention: OnContention,
) -> NextStep {
    // SAFETY: the node stays linked while the caller holds the mutex.
    let lock = unsafe { node.as_ref() };
    let holds = match mode {
        Mode::Read => DrainOutcome::Drained,
        // SAFETY: the caller's promise.
        Mode::Write => unsafe { table.drain(segment, node) },
    };
    if holds == DrainOutcome::Drained {
        // The readers that were counted during a drain have usually gone in a moment.
        for _ in 0..on_contention.tries() {
            if lock.try_lock(lock.hash(), mode).is_ok() {
                return NextStep::Locked;
            }
            std::hint::spin_loop();
        }
    }
    if on_contention == OnContention::GiveUp {
        if holds != DrainOutcome::Drained {
            lock.cancel_draining();
        }
        return NextStep::GiveUp;
    }
    if holds == DrainOutcome::Drained {
        return NextStep::AwaitRelease(lock.prepare_wait(mode));
    }
    lock.note_waiting_writer();
    if holds == DrainOutcome::StillHeld {
        NextStep::AwaitRelease(lock.wait_queue().prepare(|| mark_wanted(node)))
    } else {
        NextStep::AwaitSearch(lock.wait_queue().prepare(|| true))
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
