//! Wakers that are to be woken at a time on a cache's clock, so that a future can time out on any runtime.
//!
//! Only callers who are waiting for a load and the sweeper take the mutex, and no user code runs under it.

use std::collections::BTreeMap;
use std::task::Waker;

use crate::sys::sync::{Mutex, Relaxed, advisory, lock};
use crate::sys::time::{Deadline, Moment};

/// An alarm's time, and a number that tells it from others with that time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AlarmId {
    pub(crate) due: Deadline,
    number: u64,
}

#[derive(Default)]
pub(crate) struct Alarms {
    wakers: Mutex<BTreeMap<AlarmId, Waker>>,
    next_number: advisory::AtomicU64,
}

impl Alarms {
    pub(crate) fn new_id(&self, due: Deadline) -> AlarmId {
        AlarmId { due, number: self.next_number.fetch_add(1, Relaxed) }
    }

    pub(crate) fn set(&self, id: AlarmId, waker: Waker) {
        let _replaced = lock(&self.wakers).insert(id, waker);
    }

    pub(crate) fn cancel(&self, id: AlarmId) {
        let _waker = lock(&self.wakers).remove(&id);
    }

    /// Takes the wakers that are due by `now`, and says when the next one is.
    pub(crate) fn take_due(&self, now: Moment) -> (Vec<Waker>, Deadline) {
        let mut wakers = lock(&self.wakers);
        let mut due = Vec::new();
        while let Some(first) = wakers.first_entry().filter(|first| first.key().due.has_passed(now))
        {
            due.push(first.remove());
        }
        (due, wakers.first_key_value().map_or(Deadline::NEVER, |(id, _)| id.due))
    }
}
