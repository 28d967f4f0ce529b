//! Asking a second tier before the loader.
//!
//! A cache that has one has two [dispatchers](super::dispatch). The first one's calls are lookups in the tier. They end the
//! jobs that the tier can answer, and pass the others on to the loader's dispatcher. So waiting for another process's load
//! takes none of the loader's places.

#![cfg_attr(not(feature = "shared-tier"), allow(dead_code))]

use std::hash::{BuildHasher, Hash};
use std::pin::Pin;

use super::job::{Job, Jobs, ShareLoaded};
use crate::options::WithOptions;
use crate::refresh::Worker;
use crate::sys::hash::KeyHash;

/// One key to look up.
pub(crate) struct Query<K> {
    pub(crate) key: K,
    pub(crate) hash: KeyHash,
    /// Whether the cache has a value that is due for refresh, and so wants only a newer one.
    pub(crate) is_refresh: bool,
}

pub(crate) enum Verdict<K, V> {
    Found(WithOptions<Option<V>>),
    /// The loader must be called, and the tier may want its result.
    Load(Option<ShareLoaded<K, V>>),
}

/// Takes some verdicts, each with the place of its query.
pub(crate) type Settle<'a, K, V> = &'a mut (dyn FnMut(Vec<(usize, Verdict<K, V>)>) + Send);

/// Says whether a loader of this cache is itself waiting for a key.
pub(crate) type IsUrgent<'a> = &'a (dyn Fn(KeyHash) -> bool + Sync);

pub(crate) trait Tier<K, V>: Send + Sync {
    /// Gives `settle` one verdict for each query, as soon as that is known.
    fn look_up<'a>(
        &'a self,
        queries: Vec<Query<K>>,
        is_urgent: IsUrgent<'a>,
        settle: Settle<'a, K, V>,
    ) -> Pin<Box<dyn Future<Output = ()> + Send + 'a>>;
}

/// Ends the jobs that the tier can answer, and returns their refresh workers. It gives the other jobs to `pass_on`, and says
/// whether they are the last.
pub(super) async fn look_up<K, V, E, S>(
    tier: &dyn Tier<K, V>,
    jobs: Jobs<K, V, S>,
    is_urgent: IsUrgent<'_>,
    pass_on: impl Fn(Vec<Job<K, V, S>>, bool) + Sync,
) -> Vec<Worker<K, V>>
where
    K: Hash + Eq + Clone + Send + Sync,
    V: Clone + Send + Sync,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync,
{
    let jobs = jobs.begin();
    let queries = Vec::from_iter(jobs.iter().map(|job| Query {
        key: job.key().clone(),
        hash: job.hash(),
        is_refresh: matches!(job, Job::Refresh(_)),
    }));
    let mut unsettled = jobs.len();
    let mut jobs = Vec::from_iter(jobs.into_iter().map(Some));
    let mut workers = Vec::new();
    let mut settle = |verdicts: Vec<(usize, Verdict<K, V>)>| {
        unsettled -= verdicts.len();
        let mut to_load = Vec::new();
        for (place, verdict) in verdicts {
            let job = jobs[place].take().expect("a query has one verdict");
            match verdict {
                Verdict::Found(found) => workers.extend(job.finish::<E>(Ok(found), false)),
                Verdict::Load(share) => to_load.push(job.shared_by(share)),
            }
        }
        pass_on(to_load, unsettled == 0);
    };
    tier.look_up(queries, is_urgent, &mut settle).await;
    workers
}
