//! Finding an entry and taking its lock, or adding one that is locked.

use std::ptr::NonNull;

use super::accounting::{self, cell_of};
use super::cell::Cell;
use super::guard::{Exclusive, Shared};
use super::lock::{self, Mode};
use super::map::RawMap;
use crate::hash::KeyHash;
use crate::index::FirstMatch;
use crate::map::try_result::TryResult;
use crate::node::NodeRef;
use crate::outcome::RemovalCause;
use crate::reclaim::Scope;
use crate::store::read::Access;
use crate::sync::thread;

/// What to do about an entry that is locked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::map) enum OnContention {
    Wait,
    GiveUp,
}

/// What one search came to.
enum Search<'p> {
    Locked(NonNull<()>),
    Busy(NodeRef<'p>),
    /// It met a cell that is leaving the index or changing its key.
    Retry,
}

impl<K, V> RawMap<K, V> {
    /// Tries for a node's lock, unless it is not the one that is wanted.
    #[inline]
    fn try_node<'p>(
        node: NodeRef<'p>,
        mode: Mode,
        is_wanted: impl Fn(NonNull<()>, &K) -> bool,
    ) -> Option<Search<'p>> {
        let (cell, address) = (cell_of::<K, V>(node), node.address());
        let Some(comparer) = cell.lock.compare() else { return Some(Search::Retry) };
        // SAFETY: we are a comparer until the call has returned.
        is_wanted(address, unsafe { cell.key() }).then(|| {
            if comparer.try_lock(mode) { Search::Locked(address) } else { Search::Busy(node) }
        })
    }

    /// Takes the lock of the node that `is_wanted` picks, which may have expired.
    #[inline(always)]
    fn lock(
        &self,
        hash: KeyHash,
        mode: Mode,
        on_contention: OnContention,
        is_wanted: impl Fn(NonNull<()>, &K) -> bool,
    ) -> TryResult<NonNull<()>> {
        if let Some(view) = self.store.index().try_view(Scope::Metadata) {
            match view.first_match(hash) {
                FirstMatch::Absent(_) => return TryResult::Absent,
                FirstMatch::Found(found) => {
                    if let Some(Search::Locked(address)) =
                        Self::try_node(found.node(), mode, &is_wanted)
                    {
                        return TryResult::Present(address);
                    }
                }
                _ => {}
            }
        }
        self.search_and_lock(hash, mode, on_contention, is_wanted)
    }

    #[cold]
    #[inline(never)]
    fn search_and_lock(
        &self,
        hash: KeyHash,
        mode: Mode,
        on_contention: OnContention,
        is_wanted: impl Fn(NonNull<()>, &K) -> bool,
    ) -> TryResult<NonNull<()>> {
        loop {
            let view = self.store.view(Scope::Metadata);
            let mut search = None;
            view.find(hash, |node| {
                search = Self::try_node(node, mode, &is_wanted);
                search.is_some()
            });
            let Some(search) = search else { return TryResult::Absent };
            let wait = match search {
                Search::Locked(address) => return TryResult::Present(address),
                Search::Busy(_) if on_contention == OnContention::GiveUp => {
                    return TryResult::Locked;
                }
                Search::Busy(node) => Some(cell_of::<K, V>(node).lock.prepare_wait(mode)),
                Search::Retry => None,
            };
            drop(view);
            wait.map_or_else(thread::yield_now, lock::PreparedWait::wait);
        }
    }

    #[inline]
    pub(super) fn read_node(
        &self,
        hash: KeyHash,
        on_contention: OnContention,
        access: Access,
        is_wanted: impl Fn(NonNull<()>, &K) -> bool,
    ) -> TryResult<Shared<'_, K, V>> {
        // SAFETY: we have just taken that node's lock for reading.
        let guard = self
            .lock(hash, Mode::Read, on_contention, is_wanted)
            .map(|at| unsafe { Shared::new(self, at) });
        match guard {
            TryResult::Present(guard) if !self.admits(guard.node(), access) => TryResult::Absent,
            guard => guard,
        }
    }

    #[inline(always)]
    pub(super) fn write_node(
        &self,
        hash: KeyHash,
        on_contention: OnContention,
        access: Access,
        is_wanted: impl Fn(NonNull<()>, &K) -> bool,
    ) -> TryResult<Exclusive<'_, K, V>> {
        // SAFETY: we have just taken that node's lock for writing.
        let guard = self
            .lock(hash, Mode::Write, on_contention, is_wanted)
            .map(|at| unsafe { Exclusive::new(self, at) });
        match guard {
            TryResult::Present(guard) if !self.admits(guard.node(), access) => {
                drop(guard.remove(RemovalCause::Expired));
                TryResult::Absent
            }
            guard => guard,
        }
    }

    #[inline]
    fn admits(&self, node: NodeRef<'_>, access: Access) -> bool {
        self.managed.is_none() || accounting::access(&self.store, node, access)
    }

    #[inline]
    pub(in crate::map) fn read(
        &self,
        hash: KeyHash,
        on_contention: OnContention,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> TryResult<Shared<'_, K, V>> {
        self.read_node(hash, on_contention, access, |_, key| is_key(key))
    }

    #[inline]
    pub(in crate::map) fn write(
        &self,
        hash: KeyHash,
        on_contention: OnContention,
        is_key: impl Fn(&K) -> bool,
    ) -> TryResult<Exclusive<'_, K, V>> {
        self.write_node(hash, on_contention, Access::Use, |_, key| is_key(key))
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
                TryResult::Absent => match self.add(hash, key, value, K::eq) {
                    Ok(guard) => return Some(Occupancy::New(guard)),
                    Err(parts) => (key, value) = parts,
                },
            }
        }
    }

    /// Stores a pair, and returns the value that it replaces.
    #[inline(always)]
    pub(in crate::map) fn insert(&self, hash: KeyHash, mut key: K, mut value: V) -> Option<V> {
        loop {
            if let TryResult::Present(mut guard) =
                self.write(hash, OnContention::Wait, |stored| *stored == key)
            {
                let old = guard.replace(value);
                drop(guard);
                self.notify(&key, &old, RemovalCause::Replaced);
                return Some(old);
            }
            let parts = self.add(hash, key, Some(value), K::eq).err()?;
            (key, value) = (parts.0, parts.1.expect("the value is handed back"));
        }
    }
}

impl<K, V> RawMap<K, V> {
    /// Adds a locked entry, unless the key has just come.
    #[inline(never)]
    fn add(
        &self,
        hash: KeyHash,
        key: K,
        value: Option<V>,
        is_same: impl Fn(&K, &K) -> bool,
    ) -> Result<Exclusive<'_, K, V>, (K, Option<V>)> {
        let view = self.store.view(Scope::Metadata);
        let may_have_key = |node: NodeRef<'_>| {
            // SAFETY: we are a comparer until the comparison has been made.
            cell_of::<K, V>(node)
                .lock
                .compare()
                .is_none_or(|_comparer| is_same(unsafe { cell_of::<K, V>(node).key() }, &key))
        };
        let Err(vacancy) = view.seek(hash, may_have_key) else { return Err((key, value)) };
        let has_value = value.is_some();
        let address = accounting::link(
            &self.store,
            &view,
            &vacancy,
            (hash, Cell::new(key, value)),
            self.managed.is_some(),
        )
        .map_err(Cell::into_parts)?;
        // SAFETY: the node was linked with its lock held for writing.
        Ok(unsafe { Exclusive::added(self, address, has_value) })
    }

    /// Adds an entry whose key is known to be absent, to a map that no caller shares yet.
    pub(super) fn add_distinct(&self, hash: KeyHash, key: K, value: V) {
        let mut parts = (key, Some(value));
        // Only the sweeper can get in the way, by taking out an entry with this hash.
        while let Err(handed_back) = self.add(hash, parts.0, parts.1, |_, _| false) {
            parts = handed_back;
        }
    }
}
