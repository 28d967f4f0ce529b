//! One cache's refresh workers: how many there are, how they start, and how they shut down.
//!
//! Only the sweeper and the workers take its mutex, and no user code runs under it.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::worker::{PoolState, PoolStatus, Worker};
use crate::engine::{Engine, RefreshAttempt, RefreshHook, RefreshTime};
use crate::sys::callback::{self, Incidents};
use crate::sys::memory::{OnceBox, ProcessLocal};
use crate::sys::runtime::RuntimeContext;
use crate::sys::sync::{Condvar, Mutex, lock};
use crate::sys::time::Span;

/// With those that were abandoned and have not ended, there are at most this many workers for each place.
const WORKERS_PER_PLACE: usize = 8;
/// How often workers are started while entries are waiting and spawning seems to fail, in real time.
const RESPAWN_INTERVAL: Duration = Duration::from_millis(250);
/// How long dropping the cache waits for refresh functions to return. One that takes longer is left
/// to finish by itself, holding nothing but its copies of one key and value.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// Starts a worker, and returns its thread if it has one.
pub(crate) type Start<K, V> = Arc<dyn Fn(Worker<K, V>) -> Option<JoinHandle<()>> + Send + Sync>;

/// When entries come due, and how to get workers for them.
pub(crate) struct PoolSettings<K, V> {
    pub(crate) time: RefreshTime,
    pub(crate) min_hits: u64,
    pub(crate) workers: usize,
    /// Whether the spawner works only inside a tokio runtime.
    pub(crate) needs_runtime: bool,
    pub(crate) timeout: Duration,
    pub(crate) start: Start<K, V>,
    /// This is [`RefreshPool::prepare`]. Through a pointer, only a program that refreshes compiles the pool for its types.
    pub(crate) prepare: Prepare<K, V>,
}

type Prepare<K, V> =
    fn(PoolSettings<K, V>, Arc<Incidents>, RuntimeContext) -> (RefreshHook, Attach<K, V>);

/// Gives the workers their engine. It must be called before the first sweep.
pub(crate) type Attach<K, V> = Box<dyn FnOnce(&Arc<Engine<K, V>>) -> RefreshGuard>;

/// Held by the cache's handles. Dropping it makes the workers let go of the engine, and end.
pub(crate) type RefreshGuard = Box<dyn Send + Sync>;

pub(super) struct RefreshPool<K, V> {
    max_workers: usize,
    timeout: Span,
    incidents: Arc<Incidents>,
    start: Start<K, V>,
    runtime: RuntimeContext,
    engine: OnceBox<Weak<Engine<K, V>>>,
    /// A forked child starts with no workers, and never waits for its parent's or joins them.
    state: ProcessLocal<Arc<PoolState<K, V>>>,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> RefreshPool<K, V> {
    /// Makes a pool. The hook is what its engine needs to know, and how that engine's sweeps start workers.
    pub(super) fn prepare(
        settings: PoolSettings<K, V>,
        incidents: Arc<Incidents>,
        runtime: RuntimeContext,
    ) -> (RefreshHook, Attach<K, V>) {
        if settings.needs_runtime {
            runtime.require("a refresh that uses `tokio::spawn`");
        }
        let pool = Arc::new(Self {
            max_workers: settings.workers,
            timeout: Span::new(Some(settings.timeout)),
            incidents,
            start: settings.start,
            runtime,
            engine: OnceBox::default(),
            state: ProcessLocal::default(),
        });
        let swept = Arc::clone(&pool);
        let hook = RefreshHook {
            time: settings.time,
            min_hits: settings.min_hits,
            on_sweep: Box::new(move |waiting| {
                swept.abandon_superseded();
                swept.start_workers(waiting)
            }),
        };
        let attach = move |engine: &Arc<Engine<K, V>>| -> RefreshGuard {
            pool.engine.get_or_init(|| Arc::downgrade(engine));
            Box::new(StopOnDrop(pool))
        };
        (hook, Box::new(attach))
    }
}

impl<K, V> RefreshPool<K, V> {
    fn state(&self) -> &Arc<PoolState<K, V>> {
        self.state.get_or_init(|| {
            let status = PoolStatus {
                engine: self.engine.get().cloned().unwrap_or_default(),
                engine_users: 0,
                workers: 0,
                abandoned: Vec::new(),
                has_new_work: false,
                is_losing_workers: false,
                last_attempt: RefreshAttempt::default(),
                attempts: BTreeMap::new(),
                threads: Vec::new(),
            };
            Arc::new(PoolState {
                timeout: self.timeout,
                incidents: Arc::clone(&self.incidents),
                status: Mutex::new(status),
                changed: Condvar::new(),
            })
        })
    }

    /// Takes the places of workers whose entries have left, expired or timed out, and cancels their tasks.
    fn abandon_superseded(&self) {
        // The sweep that calls this holds the engine, so this is never its last reference.
        let Some(engine) = self.engine.get().and_then(Weak::upgrade) else { return };
        let status = &self.state().status;
        let attempts = Vec::from_iter(lock(status).attempts.keys().copied());
        for attempt in attempts.into_iter().filter(|attempt| !attempt.is_current(&engine)) {
            let waker = lock(status).abandon(attempt);
            if let Some(waker) = waker {
                engine.catch_panic(|| waker.wake());
            }
        }
    }

    /// Starts workers for `waiting` entries, up to the limit. It never waits for a refresh. Returns how soon to
    /// try again, if workers are being lost.
    fn start_workers(&self, waiting: usize) -> Option<Duration> {
        let state = self.state();
        let mut status = lock(&state.status);
        status.has_new_work |= waiting > 0;
        let most = self.max_workers.saturating_mul(WORKERS_PER_PLACE) - status.abandoned.len();
        let added = waiting.min(self.max_workers.min(most) - status.workers);
        status.workers += added;
        drop(status);
        for number in 0..added {
            let worker = Worker::new(Arc::clone(state), number);
            if let Some(Some(thread)) =
                self.incidents.catch_panic(|| self.runtime.run(|| (self.start)(worker)))
            {
                let threads = &mut lock(&state.status).threads;
                threads.retain(|thread| !thread.is_finished());
                threads.push(thread);
            }
        }
        (waiting > 0 && lock(&state.status).is_losing_workers).then_some(RESPAWN_INTERVAL)
    }
}

struct StopOnDrop<K, V>(Arc<RefreshPool<K, V>>);

impl<K, V> Drop for StopOnDrop<K, V> {
    fn drop(&mut self) {
        let PoolState { status, changed, incidents, .. } = &**self.0.state();
        let wakers = {
            let mut status = lock(status);
            status.engine = Weak::new();
            let attempts = Vec::from_iter(status.attempts.keys().copied());
            Vec::from_iter(attempts.into_iter().filter_map(|attempt| status.abandon(attempt)))
        };
        wakers.into_iter().for_each(|waker| _ = incidents.catch_panic(|| waker.wake()));
        if !callback::may_wait() {
            return;
        }
        let mut status = lock(status);
        while status.engine_users > 0 {
            status = changed.wait(status).unwrap_or_else(PoisonError::into_inner);
        }
        // Tasks are not waited for, since they may need this very thread to run on.
        let threads = std::mem::take(&mut status.threads);
        let Some(deadline) = threads.first().map(|_| Instant::now() + SHUTDOWN_TIMEOUT) else {
            return;
        };
        while status.workers + status.abandoned.len() > 0 {
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return };
            status = changed.wait_timeout(status, left).unwrap_or_else(PoisonError::into_inner).0;
        }
        drop(status);
        // Their panics were contained, and they have nothing to return.
        threads.into_iter().for_each(|thread| _ = thread.join());
    }
}
