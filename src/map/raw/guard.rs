//! Holding an entry's lock.
//!
//! In a managed map, all that a writer has done is accounted for when it lets go: the entry is
//! weighed, given its deadlines, and room is made for it.

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::ptr::NonNull;

use super::accounting::{self, Account, cell_of};
use super::cell::Cell;
use super::lock::{Lock, UnlockOutcome};
use super::map::{Managed, RawMap};
use crate::callback::contain;
use crate::expiry::Deadline;
use crate::hash::KeyHash;
use crate::node::{EntryMeta, NodeRef};
use crate::options::Options;
use crate::outcome::RemovalCause;

/// For a value whose deadline could not be worked out.
const EXPIRED: EntryMeta = EntryMeta { expires_at: Deadline::PASSED, ..EntryMeta::PLAIN };

/// A node whose lock we hold, in either mode.
struct Held<'m, K, V> {
    map: &'m RawMap<K, V>,
    address: NonNull<()>,
}

impl<K, V> Held<'_, K, V> {
    #[inline]
    fn node(&self) -> NodeRef<'_> {
        // SAFETY: a node is unlinked, and so freed, only by the holder of its write lock.
        unsafe { NodeRef::at(self.address) }
    }

    #[inline]
    fn cell(&self) -> &Cell<K, V> {
        cell_of(self.node())
    }

    /// Lets go of the lock with `unlock`. The node may be freed from then on.
    #[inline]
    fn unlock_with(&self, unlock: impl FnOnce(&Lock) -> UnlockOutcome) {
        let hash = self.node().hash();
        if unlock(&self.cell().lock) == UnlockOutcome::RemovalPending {
            accounting::remove_expired(&self.map.store, hash);
        }
    }
}

/// A read lock on an entry, which has a value.
pub(in crate::map) struct Shared<'m, K, V>(Held<'m, K, V>);

// SAFETY: it gives out only shared references. Dropping it drops or moves keys and values only in a
// managed map, where they are `Send`.
unsafe impl<K: Sync, V: Sync> Send for Shared<'_, K, V> {}
// SAFETY: it gives out only shared references.
unsafe impl<K: Sync, V: Sync> Sync for Shared<'_, K, V> {}

impl<'m, K, V> Shared<'m, K, V> {
    /// # Safety
    ///
    /// The caller has a read lock on that node of `map`, and hands it over.
    #[inline]
    pub(super) unsafe fn new(map: &'m RawMap<K, V>, address: NonNull<()>) -> Self {
        Self(Held { map, address })
    }

    #[inline]
    pub(super) fn node(&self) -> NodeRef<'_> {
        self.0.node()
    }

    pub(super) fn hash(&self) -> KeyHash {
        self.node().hash()
    }

    #[inline]
    pub(in crate::map) fn pair(&self) -> (&K, &V) {
        // SAFETY: we hold the lock, and no writer lets go of an entry that has no value.
        unsafe { (self.0.cell().key(), self.0.cell().value()) }
    }
}

impl<K, V> Drop for Shared<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        self.0.unlock_with(|lock| lock.unlock_read());
    }
}

/// The write lock on an entry. If that has no value when this is dropped, it is removed.
pub(in crate::map) struct Exclusive<'m, K, V> {
    held: Held<'m, K, V>,
    has_value: bool,
    /// Whether it has yet to get its first value, and so is not in the map's length.
    is_vacant: bool,
    has_new_value: bool,
    account: Account,
    exclusive: PhantomData<&'m mut (K, V)>,
}

// SAFETY: it can move the key and value out, and comparers on other threads read the key meanwhile.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Exclusive<'_, K, V> {}
// SAFETY: a shared reference to it gives out only shared references.
unsafe impl<K: Sync, V: Sync> Sync for Exclusive<'_, K, V> {}

impl<'m, K, V> Exclusive<'m, K, V> {
    /// # Safety
    ///
    /// The caller has taken the write lock on that node of `map`, and hands it over.
    #[inline(always)]
    pub(super) unsafe fn new(map: &'m RawMap<K, V>, address: NonNull<()>) -> Self {
        let account = if map.managed.is_some() { Account::Charged } else { Account::Uncharged };
        let held = Held { map, address };
        Self {
            held,
            has_value: true,
            is_vacant: false,
            has_new_value: false,
            account,
            exclusive: PhantomData,
        }
    }

    /// # Safety
    ///
    /// As for [`Exclusive::new`], with a node that has just been linked.
    #[inline]
    pub(super) unsafe fn added(
        map: &'m RawMap<K, V>,
        address: NonNull<()>,
        has_value: bool,
    ) -> Self {
        if has_value {
            map.entry_count.increment();
        }
        let (held, account) = (Held { map, address }, Account::Uncharged);
        Self {
            held,
            has_value,
            is_vacant: !has_value,
            has_new_value: true,
            account,
            exclusive: PhantomData,
        }
    }

    #[inline]
    pub(super) fn node(&self) -> NodeRef<'_> {
        self.held.node()
    }

    pub(in crate::map) fn map(&self) -> &'m RawMap<K, V> {
        self.held.map
    }

    #[inline]
    pub(in crate::map) fn key(&self) -> &K {
        // SAFETY: we hold the lock.
        unsafe { self.held.cell().key() }
    }

    #[inline]
    pub(in crate::map) fn pair(&self) -> (&K, &V) {
        assert!(self.has_value);
        // SAFETY: we hold the lock, and there is a value.
        (self.key(), unsafe { self.held.cell().value() })
    }

    #[inline]
    pub(in crate::map) fn pair_mut(&mut self) -> (&K, &mut V) {
        assert!(self.has_value);
        // SAFETY: we are the writer, there is a value, and `&mut self` shows that it has no borrow.
        (self.key(), unsafe { &mut *self.held.cell().value_ptr() })
    }

    #[inline(always)]
    pub(in crate::map) fn replace(&mut self, value: V) -> V {
        self.has_new_value = true;
        mem::replace(self.pair_mut().1, value)
    }

    pub(in crate::map) fn replace_key(&mut self, key: K) -> K {
        // SAFETY: we are the writer, and `&mut self` shows that the key has no borrow.
        unsafe { self.held.cell().replace_key(key) }
    }

    /// Gives a value to an entry that has none.
    #[inline]
    pub(in crate::map) fn fill(&mut self, value: V) {
        assert!(!mem::replace(&mut self.has_value, true));
        // SAFETY: we are the writer.
        unsafe { self.held.cell().value_ptr().write(value) };
        self.held.cell().lock.toggle_vacant();
        if mem::take(&mut self.is_vacant) {
            self.held.map.entry_count.increment();
        }
    }

    /// Passes the value through `change`. If that panics, the entry is removed.
    pub(in crate::map) fn alter(mut self, change: impl FnOnce(&K, V) -> V) {
        assert!(mem::take(&mut self.has_value));
        self.held.cell().lock.toggle_vacant();
        // SAFETY: we are the writer, and have noted that the value is gone.
        let value = change(self.key(), unsafe { self.held.cell().value_ptr().read() });
        self.fill(value);
    }

    pub(in crate::map) fn downgrade(self) -> Shared<'m, K, V> {
        assert!(self.has_value);
        let (map, address) = (self.held.map, self.held.address);
        match map.managed.as_deref().and_then(|managed| self.meta(managed)) {
            Some(meta) => {
                // One that is too heavy must stay for its reader, but goes straight after.
                let (meta, is_new) = if !map.store.budget().is_too_heavy(meta.weight) {
                    (meta, self.has_new_value)
                } else {
                    (EXPIRED, true)
                };
                let downgrade = || self.held.cell().lock.downgrade();
                accounting::charge(&map.store, self.node(), self.account, &meta, is_new, downgrade);
            }
            None => self.held.cell().lock.downgrade(),
        }
        mem::forget(self);
        // SAFETY: our write lock has become a read lock.
        unsafe { Shared::new(map, address) }
    }

    /// Removes the entry, which has a value, and tells the listener.
    pub(in crate::map) fn remove(self, cause: RemovalCause) -> (K, V) {
        let (map, (key, value)) = (self.held.map, self.into_parts());
        let value = value.expect("the entry has a value");
        map.notify(&key, &value, cause);
        (key, value)
    }

    /// Removes the entry with no notification.
    pub(in crate::map) fn into_parts(self) -> (K, Option<V>) {
        // SAFETY: the guard is forgotten.
        unsafe { ManuallyDrop::new(self).vacate() }
    }

    /// # Safety
    ///
    /// The guard is not used again.
    unsafe fn vacate(&mut self) -> (K, Option<V>) {
        if !self.is_vacant {
            self.held.map.entry_count.decrement();
        }
        // SAFETY: we are the writer, and the caller's promise makes this the only time.
        accounting::unlink(&self.held.map.store, self.node(), self.account, || unsafe {
            self.held.cell().empty()
        })
    }

    /// The entry's weight and deadlines as they are now, unless they cannot have changed. A guard may be dropped
    /// during a panic, so one in the user's functions goes no further: the defaults apply.
    fn meta(&self, managed: &Managed<K, V>) -> Option<EntryMeta> {
        let (rules, (key, value)) = (&managed.rules, self.pair());
        if !self.has_new_value && rules.weigher.is_none() {
            return None;
        }
        let options = Options {
            weight: rules.weigher.as_ref().and_then(|weigh| contain(|| weigh(key, value))),
            ttl: rules
                .expiry
                .as_ref()
                .filter(|_| self.has_new_value)
                .and_then(|ttl| contain(|| ttl(key, value))?),
            ..Options::new()
        };
        let store = &self.held.map.store;
        Some(contain(|| store.meta_for(&(), self.held.cell(), options)).unwrap_or(EXPIRED))
    }

    #[inline(never)]
    fn release_slowly(&mut self) {
        let map = self.held.map;
        let meta = map
            .managed
            .as_deref()
            .filter(|_| self.has_value)
            .and_then(|managed| self.meta(managed));
        if !self.has_value || meta.is_some_and(|meta| map.store.budget().is_too_heavy(meta.weight))
        {
            // SAFETY: the guard is being dropped.
            if let (key, Some(value)) = unsafe { self.vacate() } {
                map.notify(&key, &value, RemovalCause::Evicted);
            }
        } else if let Some(meta) = meta {
            let (hash, mut outcome) = (self.node().hash(), UnlockOutcome::Done);
            let unlock = || outcome = self.held.cell().lock.unlock_write();
            accounting::charge(
                &map.store,
                self.node(),
                self.account,
                &meta,
                self.has_new_value,
                unlock,
            );
            if outcome == UnlockOutcome::RemovalPending {
                accounting::remove_expired(&map.store, hash);
            }
        } else {
            self.held.unlock_with(|lock| lock.unlock_write());
        }
    }
}

impl<K, V> Drop for Exclusive<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.has_value && self.held.map.managed.is_none() {
            self.held.unlock_with(|lock| lock.unlock_write());
        } else {
            self.release_slowly();
        }
    }
}
