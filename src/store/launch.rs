//! Building a store, and starting what looks after it.

use std::sync::Arc;

use super::refresh::{Crew, RefreshGuard};
use super::{Expiry, Listener, Store, Tenancy, Weigher};
use crate::expiry::{ClockWaker, Span, TimeSource};
use crate::policy::Policy;

use crate::sweeper::{Registration, SweepSignal, Sweeper};
use crate::sync;

/// What a store is built from.
pub(crate) struct Settings<K, V> {
    pub(crate) capacity: Option<u64>,
    pub(crate) weigher: Option<Weigher<K, V>>,
    /// Whether weights come from a map's own weigher.
    pub(crate) is_weighed_outside: bool,
    pub(crate) expiry: Option<Expiry<K, V>>,
    pub(crate) initial_entries: usize,
    pub(crate) shards: usize,
    pub(crate) policy: Policy,
    pub(crate) time: TimeSource,
    pub(crate) time_to_live: Span,
    pub(crate) time_to_idle: Span,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) refresh: Option<Arc<Crew<K, V>>>,
    pub(crate) name: Option<String>,
    /// Whether this is a map's store, whose nodes have been emptied by the time they are retired.
    pub(crate) is_map: bool,
    pub(crate) tenancy: Option<Tenancy<K, V>>,
    pub(crate) record_stats: bool,
}

impl<K, V> Default for Settings<K, V> {
    fn default() -> Self {
        Self {
            capacity: None,
            weigher: None,
            is_weighed_outside: false,
            expiry: None,
            refresh: None,
            name: None,
            initial_entries: 0,
            shards: 2 * sync::parallelism(),
            policy: Policy::default(),
            time: TimeSource::default(),
            time_to_live: Span::FOREVER,
            time_to_idle: Span::FOREVER,
            listener: None,
            is_map: false,
            tenancy: None,
            record_stats: false,
        }
    }
}

/// A store's background threads. Dropping this makes them let go of the store.
pub(crate) struct BackgroundThreads<K, V> {
    _registration: Registration,
    _refresh: Option<RefreshGuard<K, V>>,
    /// What the clock's waker points to.
    _on_clock_jump: Arc<dyn Fn() + Send + Sync>,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Store<K, V> {
    pub(crate) fn launch(
        settings: Settings<K, V>,
        sweeper: Sweeper,
    ) -> (Arc<Self>, BackgroundThreads<K, V>) {
        let (store, registration) = sweeper.register(|signal| Self::new(settings, signal));
        let refresh = store.refresh.clone().map(|crew| crew.attach(&store));
        let signal = Arc::clone(&store.signal);
        let on_clock_jump: Arc<dyn Fn() + Send + Sync> = Arc::new(move || _ = signal.request());
        if let TimeSource::Custom(clock) = &store.time {
            clock.subscribe(ClockWaker::new(&on_clock_jump));
        }
        (
            store,
            BackgroundThreads {
                _registration: registration,
                _refresh: refresh,
                _on_clock_jump: on_clock_jump,
            },
        )
    }
}

impl<K, V> Store<K, V> {
    /// Makes a store with no limits, which no other thread of ours touches.
    pub(crate) fn unattended(initial_entries: usize) -> Self {
        Self::new(
            Settings { initial_entries, is_map: true, ..Settings::default() },
            Arc::new(SweepSignal::manual()),
        )
    }
}
