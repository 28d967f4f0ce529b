//! What a map owns: its table and, if it is managed, its rules, its records and their sweeper.

use std::marker::PhantomData;
use std::sync::Arc;

use super::accounting::{EntryPointer, LockToRemove, Records};
use super::node::{Node, discard};
use super::rules::Rules;
use super::table::Table;
use crate::engine::{Engine, Settings, SweeperHandle};
use crate::outcome::RemovalCause;
use crate::sys::callback::catch_panic;

pub(in crate::map) struct RawMap<K, V> {
    /// Dropped first, so that the sweeper and the engine let go of the table.
    pub(super) managed: Option<Box<Managed<K, V>>>,
    /// Its nodes hold a `K` and a `V`.
    pub(super) table: Arc<Table>,
    /// Entries go in through a shared reference, so the types must be invariant.
    entries: PhantomData<*mut (K, V)>,
}

pub(super) struct Managed<K, V> {
    pub(super) sweeper: Option<SweeperHandle>,
    pub(super) records: Arc<Records>,
    pub(super) rules: Rules<K, V>,
    /// [`RawMap::managed`], for callers that lack its bounds.
    pub(super) rebuild: fn(Rules<K, V>) -> RawMap<K, V>,
}

// SAFETY: a plain map shares its keys and values with no other thread, and a managed one can be
// built only if they are `Send + Sync`.
unsafe impl<K: Send, V: Send> Send for RawMap<K, V> {}
// SAFETY: as for a `RwLock` of each entry, and `_fields_are_sync` checks the rest.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for RawMap<K, V> {}

fn _fields_are_sync<K, V>(map: &RawMap<K, V>) -> impl Sync {
    let RawMap { managed, table, entries: _ } = map;
    (managed, table)
}

/// The table drops the keys and values, and this tells the compiler that they must be alive then.
impl<K, V> Drop for RawMap<K, V> {
    #[inline]
    fn drop(&mut self) {}
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> RawMap<K, V> {
    pub(in crate::map) fn managed(rules: Rules<K, V>) -> Self {
        let limit = rules.limits.capacity.and_then(|most| most.try_into().ok());
        let mut map = Self::plain(rules.limits.initial_entries.min(limit.unwrap_or(usize::MAX)));
        let listener = rules.listener.clone();
        let table = Arc::clone(&map.table);
        let on_removal = move |(): &(), pointer: &EntryPointer, cause| {
            let Some(entry) = pointer.take() else { return };
            // SAFETY: the engine reports only the entries that its hooks have closed, which are ours to unlink.
            let contents = unsafe {
                table
                    .lock(entry.as_ref().hash())
                    .unlink(entry, || Node::<K, V>::at(entry).take(true))
            };
            if let ((key, Some(value)), Some(listener)) = (&contents, &listener) {
                catch_panic(|| listener(key, value, cause));
            }
            discard(contents);
        };
        let mut settings = Settings::from(rules.settings())
            .with_removal_hooks(LockToRemove(Arc::clone(&map.table)));
        settings.listener = Some(Arc::new(on_removal));
        let (records, sweeper) = Engine::launch(settings, rules.sweeper);
        let managed = Managed { sweeper: Some(sweeper), records, rules, rebuild: Self::managed };
        map.managed = Some(Box::new(managed));
        map
    }
}

impl<K, V> RawMap<K, V> {
    #[inline]
    pub(in crate::map) fn plain(initial_entries: usize) -> Self {
        let table = Arc::new(Table::new(Node::<K, V>::TYPE));
        if initial_entries > 0 {
            table.reserve(initial_entries);
        }
        Self { managed: None, table, entries: PhantomData }
    }

    /// An empty map with the same rules.
    pub(super) fn like(&self) -> Self {
        match &self.managed {
            Some(managed) => (managed.rebuild)(managed.rules.clone()),
            None => Self::plain(self.len()),
        }
    }

    #[inline]
    pub(super) fn records(&self) -> Option<&Records> {
        self.managed.as_ref().map(|managed| &*managed.records)
    }

    pub(in crate::map) fn stop_sweeper(&mut self) {
        self.managed.iter_mut().for_each(|managed| managed.sweeper = None);
    }

    pub(in crate::map) fn len(&self) -> usize {
        self.table.len()
    }

    /// The weight that counts against a managed map's capacity, or a plain map's length.
    pub(in crate::map) fn weight(&self) -> u64 {
        self.records().map_or_else(|| self.len() as u64, |records| records.weight())
    }

    pub(in crate::map) fn max_capacity(&self) -> Option<u64> {
        self.records()?.capacity()
    }

    pub(in crate::map) fn reserve(&self, entries: usize) {
        self.table.reserve(entries);
        if let Some(records) = self.records() {
            records.reserve(Some(entries));
        }
    }

    pub(in crate::map) fn shrink_to_fit(&self) {
        self.table.shrink_to_fit();
        if let Some(records) = self.records() {
            records.reserve(None);
        }
        self.release_memory();
    }

    /// Gives back the memory that many removals have left unused.
    pub(in crate::map) fn release_memory(&self) {
        self.table.collect();
        if let Some(records) = self.records() {
            records.release_memory();
        }
    }

    pub(in crate::map) fn sweep_if_managed(&self) {
        if let Some(records) = self.records() {
            records.run_pending_tasks();
        }
    }

    pub(in crate::map) fn run_pending_tasks(&self) {
        self.sweep_if_managed();
        self.table.collect();
    }

    /// Tells the listener of a value that its caller is taking back, or dropping.
    #[inline]
    pub(in crate::map) fn notify(&self, key: &K, value: &V, cause: RemovalCause) {
        if let Some(Managed { records, rules, .. }) = self.managed.as_deref()
            && let Some(listener) = &rules.listener
        {
            records.catch_panic(|| rules.limits.runtime.run(|| listener(key, value, cause)));
        }
    }
}
