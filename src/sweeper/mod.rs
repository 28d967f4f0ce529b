//! The background thread that expires entries and drops values when no caller does.
//!
//! Each cache has an [`Alarm`], which writers ring without waiting. A [`Worker`] is one thread and
//! the caches that it serves. It starts at the first ring, and ends when its last cache is dropped.

mod alarm;
mod worker;

use std::sync::{Arc, Weak};
use std::time::Duration;

pub(crate) use alarm::{Alarm, Attendance};
use worker::Worker;

use crate::sync::{Mutex, lock, per_process};

/// Who removes expired entries, and drops values that have left, while nobody calls the cache.
///
/// No choice here affects what reads return, or the capacity: writers make their own room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Sweeper {
    /// One thread serves all such caches in the process. It starts when it is first needed, sleeps
    /// while nothing is due, and ends when the last of them is dropped.
    #[default]
    Shared,
    /// A thread for this cache alone. Choose it if the cache's listener or destructors are slow, or
    /// if other caches' are.
    Dedicated,
    /// No thread. Writers do the work in batches, and
    /// [`run_pending_tasks`](crate::Cache::run_pending_tasks) does what they have left.
    Manual,
}

/// A cache, as a worker sees it.
pub(crate) trait Sweep: Send + Sync {
    fn sweep(&self) -> NextSweep;
}

#[derive(Clone, Copy)]
pub(crate) enum NextSweep {
    /// Work is due that did not fit in one sweep.
    Now,
    /// Work is held up by a pin or a claim.
    Soon,
    After(Duration),
    WhenCalled,
}

per_process! {
    static SHARED: Mutex<Weak<Worker>> = Mutex::new(Weak::new());
}

/// A cache's place with a worker. Dropping it waits for a sweep of that cache to end.
pub(crate) struct Enrolment(Option<(Arc<Worker>, worker::PostId)>);

impl Sweeper {
    /// Builds a cache around a new alarm, and puts it in this sweeper's care.
    pub(crate) fn enrol<S: Sweep + 'static>(
        self,
        build: impl FnOnce(Arc<Alarm>) -> S,
    ) -> (Arc<S>, Enrolment) {
        let enrolment = match self {
            Self::Manual => None,
            Self::Dedicated => Some(Worker::with_one_post()),
            Self::Shared => {
                let mut shared = lock(&SHARED);
                let joined =
                    shared.upgrade().and_then(|worker| worker.add_post().map(|id| (worker, id)));
                let (worker, id) = joined.unwrap_or_else(Worker::with_one_post);
                *shared = Arc::downgrade(&worker);
                Some((worker, id))
            }
        };
        let enrolment = Enrolment(enrolment);
        let alarm =
            Arc::new(Alarm::new(enrolment.0.as_ref().map(|(worker, _)| Arc::clone(worker))));
        let cache = Arc::new(build(Arc::clone(&alarm)));
        if let Some((worker, id)) = &enrolment.0 {
            worker.fill_post(*id, Arc::downgrade(&cache) as Weak<dyn Sweep>, alarm);
        }
        (cache, enrolment)
    }
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        if let Some((worker, id)) = &self.0 {
            worker.remove_post(*id);
        }
    }
}

#[cfg(all(test, loom))]
mod models;
