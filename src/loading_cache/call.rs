//! One call of the loader, for some loads and refreshes.

use std::collections::HashMap;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::job::{Job, Jobs, KeyResult};
use super::loader::{Loader, Row};
use crate::answer::LoadError;
use crate::cache::{Cache, Owned};
use crate::engine::{BulkCall, WriteWatch};
use crate::options::{Options, Temperature, WithOptions};
use crate::refresh::Worker;
use crate::sys::callback::Incidents;
use crate::sys::runtime::{Group, catch_unwind};
use crate::sys::time::Span;
use crate::sys::trace::Work;

/// The loader, and what every call of it needs.
pub(super) struct Source<K, V, E> {
    pub(super) loader: Loader<K, V, E>,
    pub(super) timeout: Duration,
    pub(super) incidents: Arc<Incidents>,
    /// A thread is in this while it works for a call.
    pub(super) calling: Group,
}

/// What the loader has answered for the keys that it was asked for.
struct Results<K, V, E> {
    /// How many jobs each key has left. It has two if its load was superseded while that waited.
    asked: HashMap<K, usize>,
    rows: HashMap<K, KeyResult<V, E>>,
    /// The result of a key that has no row.
    otherwise: KeyResult<V, E>,
}

impl<K: Hash + Eq, V: Clone, E> Results<K, V, E> {
    fn take(&mut self, key: &K) -> KeyResult<V, E> {
        let left = self.asked.get_mut(key).expect("the key was asked for");
        *left -= 1;
        let row = if *left == 0 { self.rows.remove(key) } else { self.rows.get(key).cloned() };
        row.unwrap_or_else(|| self.otherwise.clone())
    }
}

/// Calls the loader and ends each job. Returns the refresh workers that found an entry, and so may find another.
pub(super) async fn call<K, V, E, S>(
    source: &Source<K, V, E>,
    jobs: Jobs<K, V, S>,
) -> Vec<Worker<K, V>>
where
    K: Hash + Eq + Clone,
    V: Clone,
    E: Send + Sync + 'static,
    S: BuildHasher,
{
    let mut jobs = jobs.begin();
    let mut results =
        Results { asked: HashMap::new(), rows: HashMap::new(), otherwise: Ok(None.into()) };
    let mut keys = Vec::new();
    for key in jobs.iter().map(Job::key) {
        let jobs = results.asked.entry(key.clone()).or_default();
        *jobs += 1;
        if *jobs == 1 {
            keys.push(key.clone());
        }
    }

    // A call that only refreshes does not keep the cache alive.
    let (trace, cache) = match jobs.first() {
        Some(Job::Load(job)) => {
            let cache = job.leader.engine().0.clone();
            let work = if source.loader.is_bulk { Work::Batch } else { Work::SharedLoad };
            (cache.engine.start_trace(work, &keys), Some(cache))
        }
        Some(Job::Refresh(job)) => (job.worker.start_trace(&keys), None),
        None => return Vec::new(),
    };
    let is_cold =
        jobs.iter_mut().filter_map(Job::leader).all(|it| it.temperature() == Temperature::Cold);
    let bulk = BulkCall::new(trace, jobs.iter_mut().filter_map(Job::leader));
    let watch = cache
        .clone()
        .filter(|_| source.loader.is_bulk)
        .map(|cache| WriteWatch::begin(Owned(cache)));
    let loaded = run_loader(source, &bulk, keys, cache.as_ref(), &jobs).await;

    // Listeners run from here on, and may ask for other keys.
    let _calling = source.calling.enter();
    let rows = loaded.unwrap_or_else(|error| {
        results.otherwise = Err(Arc::new(error));
        Vec::new()
    });
    for (key, result) in rows {
        if results.asked.contains_key(&key) {
            results
                .rows
                .insert(key, result.map_err(|error| Arc::new(LoadError::Failed(Arc::new(error)))));
        } else if let (Ok(WithOptions(Some(value), options)), Some(cache), Some(watch)) =
            (result, &cache, &watch)
        {
            let options = if is_cold { Options::cold(options) } else { options };
            source
                .incidents
                .catch_panic(|| bulk.run(|| watch.store(cache.hash(&key), key, value, options)));
        }
    }
    let last_shared = jobs.iter_mut().rposition(Job::is_shared);
    let finish = |(place, job): (usize, Job<K, V, S>)| {
        let result = results.take(job.key());
        job.finish(result, Some(place) < last_shared)
    };
    jobs.into_iter().enumerate().filter_map(finish).collect()
}

/// Runs the loader until it ends or times out. With only refreshes, it is cancelled once they have all been abandoned.
async fn run_loader<K, V, E, S>(
    source: &Source<K, V, E>,
    bulk: &BulkCall,
    keys: Vec<K>,
    cache: Option<&Cache<K, V, S>>,
    jobs: &[Job<K, V, S>],
) -> Result<Vec<Row<K, V, E>>, LoadError<E>> {
    let timeout = Span::new(Some(source.timeout));
    let engine = cache.map(|cache| &cache.engine).filter(|_| !source.loader.is_blocking);
    let mut alarm = engine.and_then(|engine| engine.alarm(engine.time().now().plus(timeout)));
    let mut is_over = |context: &mut Context<'_>| match &mut alarm {
        Some(alarm) => Pin::new(alarm).poll(context).is_ready(),
        None => jobs.iter().all(
            |job| matches!(job, Job::Refresh(job) if job.worker.poll_abandoned(context).is_ready()),
        ),
    };
    let loading = pin!(async { (source.loader.load)(keys).await });
    let mut loading = pin!(catch_unwind(loading));
    poll_fn(|context| {
        let _calling = source.calling.enter();
        match bulk.run(|| loading.as_mut().poll(context)) {
            Poll::Ready(Ok(loaded)) => {
                Poll::Ready(loaded.map_err(|error| LoadError::Failed(Arc::new(error))))
            }
            Poll::Ready(Err(_)) => {
                bulk.run(|| source.incidents.count_panic());
                Poll::Ready(Err(LoadError::Panicked))
            }
            Poll::Pending if is_over(context) => Poll::Ready(Err(LoadError::TimedOut)),
            Poll::Pending => Poll::Pending,
        }
    })
    .await
}
