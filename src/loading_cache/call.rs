//! One call of the loader, for some loads and refreshes.

use std::collections::HashMap;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::loader::{Loader, Row};
use crate::answer::LoadError;
use crate::cache::{Cache, Owned};
use crate::engine::{BulkCall, Leader, WriteWatch};
use crate::options::{Options, Refreshed, Temperature, WithOptions};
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

pub(super) type LoadJob<K, V, S> = Leader<Owned<K, V, S>, K, V>;

pub(super) struct Jobs<K, V, S> {
    pub(super) loads: Vec<LoadJob<K, V, S>>,
    /// Each takes an entry that is due when the call begins.
    pub(super) refreshes: Vec<Worker<K, V>>,
}

type KeyResult<V, E> = Result<WithOptions<Option<V>>, Arc<LoadError<E>>>;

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
    let Jobs { mut loads, refreshes } = jobs;
    let with_entry = |mut worker: Worker<K, V>| Some((worker.next()?.0, worker));
    let refreshes = Vec::from_iter(refreshes.into_iter().filter_map(with_entry));
    let mut results =
        Results { asked: HashMap::new(), rows: HashMap::new(), otherwise: Ok(None.into()) };
    let mut keys = Vec::new();
    for key in loads.iter().map(Leader::key).chain(refreshes.iter().map(|(key, _)| key)) {
        let jobs = results.asked.entry(key.clone()).or_default();
        *jobs += 1;
        if *jobs == 1 {
            keys.push(key.clone());
        }
    }

    // A call that only refreshes does not keep the cache alive.
    let cache = loads.first().map(|leader| leader.engine().0.clone());
    let trace = match (&cache, refreshes.first()) {
        (Some(cache), _) if source.loader.is_bulk => cache.engine.start_trace(Work::Batch, &keys),
        (Some(cache), _) => cache.engine.start_trace(Work::SharedLoad, &keys),
        (None, Some((_, worker))) => worker.start_trace(&keys),
        (None, None) => return Vec::new(),
    };
    let bulk = BulkCall::new(trace, &mut loads);
    let watch = cache
        .clone()
        .filter(|_| source.loader.is_bulk)
        .map(|cache| WriteWatch::begin(Owned(cache)));
    let loaded = run_loader(source, &bulk, keys, cache.as_ref(), &refreshes).await;

    // Listeners run from here on, and may ask for other keys.
    let _calling = source.calling.enter();
    let is_cold = loads.iter().all(|leader| leader.temperature() == Temperature::Cold);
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
    for leader in loads {
        let key = leader.key().clone();
        let result = results.take(&key);
        // A weigher that panics for one value must not cost the others theirs.
        leader.finish_or(key, result, || Arc::new(LoadError::Panicked));
    }
    let finish = |(key, mut worker): (K, Worker<K, V>)| {
        let refreshed = match results.take(&key) {
            Ok(WithOptions(Some(value), options)) => Refreshed::ValueWith(value, options),
            Ok(WithOptions(None, _)) => Refreshed::Remove,
            Err(_) => Refreshed::Failed,
        };
        worker.finish(Some((key, refreshed)));
        worker
    };
    refreshes.into_iter().map(finish).collect()
}

/// Runs the loader until it ends or times out. With only refreshes, it is cancelled once they have all been abandoned.
async fn run_loader<K, V, E, S>(
    source: &Source<K, V, E>,
    bulk: &BulkCall,
    keys: Vec<K>,
    cache: Option<&Cache<K, V, S>>,
    refreshes: &[(K, Worker<K, V>)],
) -> Result<Vec<Row<K, V, E>>, LoadError<E>> {
    let timeout = Span::new(Some(source.timeout));
    let engine = cache.map(|cache| &cache.engine).filter(|_| !source.loader.is_blocking);
    let mut alarm = engine.and_then(|engine| engine.alarm(engine.time().now().plus(timeout)));
    let mut is_over = |context: &mut Context<'_>| match &mut alarm {
        Some(alarm) => Pin::new(alarm).poll(context).is_ready(),
        None => {
            cache.is_none()
                && refreshes.iter().all(|(_, worker)| worker.poll_abandoned(context).is_ready())
        }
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
