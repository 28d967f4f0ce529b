//! The duty to find the value of one key, for callers who wait or for a refresh.

use std::sync::Arc;

use crate::answer::LoadError;
use crate::cache::Owned;
use crate::engine::Leader;
use crate::options::{Options, Refreshed, WithOptions};
use crate::refresh::Worker;
use crate::sys::callback::{catch_panic, enter_awaited};
use crate::sys::hash::KeyHash;

pub(super) type KeyResult<V, E> = Result<WithOptions<Option<V>>, Arc<LoadError<E>>>;

/// Stores a loaded result in the [second tier](super::tier). It is told whether its call has more to
/// store, so that they can go together. Dropping it lets another process load the key.
pub(crate) type ShareLoaded<K, V> =
    Box<dyn FnOnce(&K, &WithOptions<Option<V>>, bool) + Send + Sync>;

pub(super) struct LoadJob<K, V, S> {
    pub(super) leader: Leader<Owned<K, V, S>, K, V>,
    pub(super) share: Option<ShareLoaded<K, V>>,
}

pub(super) struct RefreshJob<K, V> {
    pub(super) worker: Worker<K, V>,
    /// The entry is taken as late as can be, when a call begins.
    key: Option<K>,
    share: Option<ShareLoaded<K, V>>,
}

impl<K, V> From<Worker<K, V>> for RefreshJob<K, V> {
    fn from(worker: Worker<K, V>) -> Self {
        Self { worker, key: None, share: None }
    }
}

/// The jobs of one call.
pub(super) struct Jobs<K, V, S> {
    pub(super) loads: Vec<LoadJob<K, V, S>>,
    pub(super) refreshes: Vec<RefreshJob<K, V>>,
}

impl<K, V, S> Jobs<K, V, S> {
    pub(super) fn of_loads(loads: Vec<LoadJob<K, V, S>>) -> Self {
        Self { loads, refreshes: Vec::new() }
    }
}

impl<K: Clone, V: Clone, S> Jobs<K, V, S> {
    /// Has each refresh take an entry that is due, and leaves out those that find none. The loads come first.
    pub(super) fn begin(self) -> Vec<Job<K, V, S>> {
        let with_entry = |mut job: RefreshJob<K, V>| {
            job.key = Some(job.key.take().or_else(|| Some(job.worker.next()?.0))?);
            Some(Job::Refresh(job))
        };
        let refreshes = self.refreshes.into_iter().filter_map(with_entry);
        self.loads.into_iter().map(Job::Load).chain(refreshes).collect()
    }
}

/// A job that has its key.
pub(super) enum Job<K, V, S> {
    Load(LoadJob<K, V, S>),
    Refresh(RefreshJob<K, V>),
}

const HAS_BEGUN: &str = "a refresh that has begun has a key";

impl<K, V, S> Job<K, V, S> {
    pub(super) fn key(&self) -> &K {
        match self {
            Self::Load(job) => job.leader.key(),
            Self::Refresh(job) => job.key.as_ref().expect(HAS_BEGUN),
        }
    }

    pub(super) fn hash(&self) -> KeyHash {
        match self {
            Self::Load(job) => job.leader.hash(),
            Self::Refresh(job) => job.worker.hash().expect(HAS_BEGUN),
        }
    }

    pub(super) fn leader(&mut self) -> Option<&mut Leader<Owned<K, V, S>, K, V>> {
        if let Self::Load(job) = self { Some(&mut job.leader) } else { None }
    }

    fn share_mut(&mut self) -> &mut Option<ShareLoaded<K, V>> {
        let (Self::Load(LoadJob { share, .. }) | Self::Refresh(RefreshJob { share, .. })) = self;
        share
    }

    pub(super) fn is_shared(&mut self) -> bool {
        self.share_mut().is_some()
    }

    pub(super) fn shared_by(mut self, share: Option<ShareLoaded<K, V>>) -> Self {
        *self.share_mut() = share;
        self
    }

    /// The options with which to share a result, or `None` if it may be old in a way that no purge will mend.
    fn options_to_share(
        &self,
        WithOptions(value, options): &WithOptions<Option<V>>,
    ) -> Option<Options> {
        match (self, value) {
            (Self::Load(job), _) => (!job.leader.overlaps_update()).then_some(*options),
            (Self::Refresh(job), Some(value)) => {
                job.worker.with_kept_terms((self.key(), value), *options)
            }
            (Self::Refresh(_), None) => Some(*options),
        }
    }

    /// Ends the job. Returns its refresh worker, which may find another entry.
    pub(super) fn finish<E>(
        mut self,
        mut result: KeyResult<V, E>,
        has_more: bool,
    ) -> Option<Worker<K, V>>
    where
        K: Clone,
        V: Clone,
        E: Send + Sync + 'static,
    {
        // A listener that runs now must not wait for the call's other jobs.
        let _awaited = enter_awaited();
        if let (Some(share), Ok(loaded)) = (self.share_mut().take(), &mut result)
            && let Some(options) = self.options_to_share(loaded)
        {
            loaded.1 = options;
            catch_panic(|| share(self.key(), loaded, has_more));
        }
        match self {
            Self::Load(LoadJob { leader, .. }) => {
                let key = leader.key().clone();
                // A weigher that panics for one value must not cost the others theirs.
                leader.finish_or(key, result, || Arc::new(LoadError::Panicked));
                None
            }
            Self::Refresh(RefreshJob { mut worker, key, .. }) => {
                let refreshed = match result {
                    Ok(WithOptions(Some(value), options)) => Refreshed::ValueWith(value, options),
                    Ok(WithOptions(None, _)) => Refreshed::Remove,
                    Err(_) => Refreshed::Failed,
                };
                worker.finish(Some((key.expect(HAS_BEGUN), refreshed)));
                Some(worker)
            }
        }
    }
}
