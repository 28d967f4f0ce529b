//! One worker's way through the entries that are due, apart from the refresh function itself.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::thread::JoinHandle;

use crate::engine::{Engine, RefreshAttempt, RefreshTerms};
use crate::options::{Options, Refreshed};
use crate::sys::callback::Incidents;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Condvar, Mutex, lock};
use crate::sys::time::Span;
use crate::sys::trace::{Trace, Work};

/// What the workers of one process share.
pub(super) struct PoolState<K, V> {
    pub(super) timeout: Span,
    pub(super) incidents: Arc<Incidents>,
    pub(super) status: Mutex<PoolStatus<K, V>>,
    pub(super) changed: Condvar,
}

pub(super) struct PoolStatus<K, V> {
    /// Dangles once the cache has been dropped.
    pub(super) engine: Weak<Engine<K, V>>,
    /// The workers that hold a strong reference to the engine at this moment.
    pub(super) engine_users: usize,
    /// The workers that have a place in the pool.
    pub(super) workers: usize,
    /// The attempts of those that have lost theirs, and have not ended yet.
    pub(super) abandoned: Vec<RefreshAttempt>,
    /// Whether the sweeper has found entries waiting since a worker last looked for some.
    pub(super) has_new_work: bool,
    /// Whether a worker has been dropped unfinished since one last took an entry, so that spawning may be failing.
    pub(super) is_losing_workers: bool,
    pub(super) last_attempt: RefreshAttempt,
    /// The attempts of workers that have a place, each with the waker of its task.
    pub(super) attempts: BTreeMap<RefreshAttempt, Option<Waker>>,
    pub(super) threads: Vec<JoinHandle<()>>,
}

/// The most abandoned workers that one key may have. Otherwise a key whose refresh always hangs would get them all.
const ABANDONED_PER_KEY: usize = 4;

impl<K, V> PoolStatus<K, V> {
    fn is_hung(&self, hash: KeyHash) -> bool {
        self.abandoned.iter().filter(|attempt| attempt.hash == hash).count() >= ABANDONED_PER_KEY
    }
    /// Takes away the place of a worker that is in this attempt. Returns the waker that cancels its task.
    pub(super) fn abandon(&mut self, attempt: RefreshAttempt) -> Option<Waker> {
        let waker = self.attempts.remove(&attempt)?;
        self.workers -= 1;
        self.abandoned.push(attempt);
        waker
    }
}

#[derive(Clone, Copy)]
enum Standing {
    Idle,
    /// The attempt is in the pool's list, unless the worker has been abandoned meanwhile.
    Refreshing(RefreshAttempt, RefreshTerms),
    Abandoned(RefreshAttempt),
    /// It found nothing left to do.
    Finished,
}

/// Counts among its pool's workers until it finds nothing left to do, or is dropped.
pub(crate) struct Worker<K, V> {
    pool: Arc<PoolState<K, V>>,
    /// The shard that it looks at first. It moves on each time, so that none is starved.
    shard: usize,
    standing: Standing,
}

impl<K, V> Worker<K, V> {
    pub(super) fn new(pool: Arc<PoolState<K, V>>, shard: usize) -> Self {
        Self { pool, shard, standing: Standing::Idle }
    }

    pub(super) fn incidents(&self) -> &Incidents {
        &self.pool.incidents
    }

    /// Starts the span of a refresh of these keys.
    pub(crate) fn start_trace(&self, keys: &[K]) -> Trace {
        let start = || self.with_engine(|engine| engine.start_trace(Work::Refresh, keys));
        cfg!(feature = "tracing").then(start).flatten().unwrap_or_default()
    }

    /// Runs `work` on the engine, unless the cache has been dropped. A panic gives `None` too.
    fn with_engine<R>(&self, work: impl FnOnce(&Engine<K, V>) -> R) -> Option<R> {
        let mut status = lock(&self.pool.status);
        let engine = status.engine.upgrade()?;
        status.engine_users += 1;
        drop(status);
        let result = self.incidents().catch_panic(move || work(&engine));
        lock(&self.pool.status).engine_users -= 1;
        self.pool.changed.notify_all();
        result
    }

    /// Copies of the next entry to refresh. The caller then calls [`Worker::finish`].
    pub(crate) fn next(&mut self) -> Option<(K, V)>
    where
        K: Clone,
        V: Clone,
    {
        while matches!(self.standing, Standing::Idle) {
            let Some(attempt) = self.take_attempt() else { continue };
            let is_hung = lock(&self.pool.status).is_hung(attempt.hash);
            let start = |engine: &Engine<K, V>| {
                let entry = attempt.start(engine, self.pool.timeout)?;
                if is_hung {
                    attempt.fail(engine);
                }
                (!is_hung).then_some(entry)
            };
            match self.with_engine(start) {
                Some(Some(started)) => {
                    lock(&self.pool.status).attempts.insert(attempt, None);
                    self.standing = Standing::Refreshing(attempt, started.terms);
                    return Some((started.key, started.value));
                }
                Some(None) => {}
                // A clone panicked.
                None => _ = self.with_engine(|engine| attempt.fail(engine)),
            }
        }
        None
    }

    /// Takes a hash from the shards. If there is none, the worker may have left the pool.
    fn take_attempt(&mut self) -> Option<RefreshAttempt> {
        self.shard += 1;
        let hash = self.with_engine(|engine| engine.next_refresh(self.shard)).flatten();
        let mut status = lock(&self.pool.status);
        if let Some(hash) = hash {
            status.last_attempt = status.last_attempt.next(hash);
            status.is_losing_workers = false;
            return Some(status.last_attempt);
        }
        // The sweeper may have counted on us for entries that came after we looked.
        if !std::mem::take(&mut status.has_new_work) {
            status.workers -= 1;
            self.standing = Standing::Finished;
            self.pool.changed.notify_all();
        }
        None
    }

    /// The hash of the entry that it is refreshing.
    pub(crate) fn hash(&self) -> Option<KeyHash> {
        let Standing::Refreshing(attempt, _) = self.standing else { return None };
        Some(attempt.hash)
    }

    /// As [`RefreshAttempt::with_kept_terms`].
    pub(crate) fn with_kept_terms(&self, pair: (&K, &V), options: Options) -> Option<Options> {
        let Standing::Refreshing(attempt, _) = self.standing else { return None };
        self.with_engine(|engine| attempt.with_kept_terms(engine, pair, options))?
    }

    /// Is ready once the worker has been abandoned, so that its task can cancel the refresh.
    pub(crate) fn poll_abandoned(&self, context: &Context<'_>) -> Poll<()> {
        let Standing::Refreshing(attempt, _) = self.standing else { return Poll::Ready(()) };
        // Wakers are user code, so they are cloned before the lock and dropped after it.
        let mut waker = Some(context.waker().clone());
        let mut status = lock(&self.pool.status);
        let stored =
            status.attempts.get_mut(&attempt).map(|stored| std::mem::swap(stored, &mut waker));
        drop(status);
        if stored.is_some() { Poll::Pending } else { Poll::Ready(()) }
    }

    /// Applies the result of the attempt. `None` is for one that panicked or was cancelled.
    pub(crate) fn finish(&mut self, result: Option<(K, Refreshed<V>)>) {
        let Standing::Refreshing(attempt, terms) = self.standing else { return };
        let waker = lock(&self.pool.status).attempts.remove(&attempt);
        self.standing = if waker.is_some() { Standing::Idle } else { Standing::Abandoned(attempt) };
        let answer = result.filter(|(_, refreshed)| !matches!(refreshed, Refreshed::Failed));
        let applied = answer.and_then(|(key, refreshed)| {
            self.with_engine(|engine| attempt.apply(engine, key, refreshed, terms))
        });
        // An attempt that was abandoned has been counted as it timed out, or was superseded.
        if applied.is_none() && matches!(self.standing, Standing::Idle) {
            self.with_engine(|engine| attempt.fail(engine));
        }
    }
}

impl<K, V> Drop for Worker<K, V> {
    /// Unless it has finished, it was abandoned, its task was cancelled, or it could not be started.
    fn drop(&mut self) {
        self.finish(None);
        let mut status = lock(&self.pool.status);
        let needs_successor = match self.standing {
            Standing::Finished => return,
            Standing::Abandoned(attempt) => {
                status.abandoned.retain(|other| *other != attempt);
                true
            }
            // After the first loss, sweeps come at a steady pace. Asking again would make them spin.
            Standing::Idle | Standing::Refreshing(..) => {
                status.workers -= 1;
                !std::mem::replace(&mut status.is_losing_workers, true)
            }
        };
        drop(status);
        self.pool.changed.notify_all();
        if needs_successor {
            self.with_engine(|engine| engine.request_sweep());
        }
    }
}
