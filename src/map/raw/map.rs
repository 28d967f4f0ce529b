//! What a map owns: its store, its count of entries and, if it is managed, its rules and sweeper.

use std::sync::Arc;

use super::accounting;
use super::cell::Cell;
use super::entry_count::EntryCount;
use super::rules::Rules;
use crate::callback::contain;
use crate::outcome::RemovalCause;
use crate::store::{RawSettings, Settings, Store, SweeperHandle};

pub(in crate::map) struct RawMap<K, V> {
    /// Dropped first, so that the sweeper lets go of the store.
    pub(super) managed: Option<Box<Managed<K, V>>>,
    pub(super) store: Arc<Store<(), Cell<K, V>>>,
    pub(super) entry_count: Arc<EntryCount>,
}

pub(super) struct Managed<K, V> {
    pub(super) sweeper: Option<SweeperHandle>,
    pub(super) rules: Rules<K, V>,
    /// [`RawMap::managed`], for callers that lack its bounds.
    rebuild: fn(Rules<K, V>) -> RawMap<K, V>,
}

// SAFETY: a plain map shares its keys and values with no other thread, and a managed one can be
// built only if they are `Send + Sync`.
unsafe impl<K: Send, V: Send> Send for RawMap<K, V> {}
// SAFETY: as for a `RwLock` of each entry, and `_fields_are_sync` checks the rest. It is spelled out because
// working it out takes the compiler past its recursion limit when maps are nested.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for RawMap<K, V> {}

fn _fields_are_sync<K: Send + Sync, V: Send + Sync>(map: &RawMap<K, V>) -> impl Sync {
    let RawMap { managed, store, entry_count } = map;
    (managed, store, entry_count)
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> RawMap<K, V> {
    pub(in crate::map) fn managed(rules: Rules<K, V>) -> Self {
        let (listener, entry_count) = (rules.listener.clone(), Arc::<EntryCount>::default());
        let count_for_listener = Arc::clone(&entry_count);
        let on_removal = move |(): &(), cell: &Cell<K, V>, cause| {
            count_for_listener.decrement();
            // SAFETY: the store reports, once, only the nodes whose locks it has taken.
            if let ((key, Some(value)), Some(listener)) = (unsafe { cell.empty() }, &listener) {
                contain(|| listener(&key, &value, cause));
            }
        };
        let raw = RawSettings {
            retires_empty_nodes: true,
            removal_hooks: Some(accounting::removal_hooks::<K, V>()),
            ..rules.settings()
        };
        let settings = Settings { listener: Some(Box::new(on_removal)), ..raw.into() };
        let (store, sweeper) = Store::launch(settings, rules.sweeper);
        let managed = Managed { sweeper: Some(sweeper), rules, rebuild: Self::managed };
        Self { managed: Some(Box::new(managed)), store, entry_count }
    }
}

impl<K, V> RawMap<K, V> {
    pub(in crate::map) fn plain(initial_entries: usize) -> Self {
        Self {
            managed: None,
            store: Arc::new(Store::without_sweeper(RawSettings {
                initial_entries,
                retires_empty_nodes: true,
                ..RawSettings::default()
            })),
            entry_count: Arc::default(),
        }
    }

    /// An empty map with the same rules.
    pub(super) fn like(&self) -> Self {
        match &self.managed {
            Some(managed) => (managed.rebuild)(managed.rules.clone()),
            None => Self::plain(self.len()),
        }
    }

    pub(in crate::map) fn store(&self) -> &Store<(), Cell<K, V>> {
        &self.store
    }

    pub(in crate::map) fn len(&self) -> usize {
        self.entry_count.len()
    }

    /// The weight that counts against a managed map's capacity, or a plain map's length.
    pub(in crate::map) fn weight(&self) -> u64 {
        if self.managed.is_some() { self.store.budget().weight() } else { self.len() as u64 }
    }

    #[cfg(feature = "serde")]
    pub(in crate::map) fn sweep_if_managed(&self) {
        if self.managed.is_some() {
            self.store.run_pending_tasks();
        }
    }

    /// Tells the listener of a value that its caller is taking back, or dropping.
    #[inline]
    pub(in crate::map) fn notify(&self, key: &K, value: &V, cause: RemovalCause) {
        if let Some(managed) = &self.managed
            && let Some(listener) = &managed.rules.listener
        {
            self.store.contain(|| managed.rules.limits.runtime.run(|| listener(key, value, cause)));
        }
    }
}
