//! Where the readers of a shared body have got to, and which of them are waiting for more.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::task::{Wake, Waker};

use crate::sys::sync::{Mutex, lock};

/// Tells apart the tasks that poll one body.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PollerId(u64);

impl PollerId {
    pub(super) fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }
}

/// A reader, and how many bytes it has read. The slowest is the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) position: u64,
    pub(super) reader: PollerId,
}

/// Time is divided into *periods*, at the end of which the readers that have not moved can be cut off.
#[derive(Default)]
pub(super) struct Places {
    /// The period in which each reader last moved.
    last_moved: BTreeMap<Place, u64>,
    period: u64,
}

impl Places {
    pub(super) fn insert(&mut self, place: Place) {
        self.last_moved.insert(place, self.period);
    }

    pub(super) fn remove(&mut self, place: Place) {
        self.last_moved.remove(&place);
    }

    pub(super) fn contains(&self, place: Place) -> bool {
        self.last_moved.contains_key(&place)
    }

    pub(super) fn slowest(&self) -> Option<u64> {
        self.last_moved.first_key_value().map(|(place, _)| place.position)
    }

    pub(super) fn begin_period(&mut self) {
        self.period += 1;
    }

    /// Removes every reader that has had bytes before `end` to read, and has read none in this period.
    pub(super) fn cut_off_stalled(&mut self, end: u64) {
        self.last_moved.retain(|place, moved| place.position == end || *moved == self.period);
    }
}

/// The tasks that are waiting for the next frame. As a waker it wakes them all, since any of them may have gone.
#[derive(Default)]
pub(super) struct Wakers(Mutex<BTreeMap<PollerId, Waker>>);

impl Wakers {
    pub(super) fn insert(&self, poller: PollerId, waker: &Waker) {
        let _replaced = lock(&self.0).insert(poller, waker.clone());
    }

    pub(super) fn remove(&self, poller: PollerId) {
        let _removed = lock(&self.0).remove(&poller);
    }
}

impl Wake for Wakers {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let wakers = mem::take(&mut *lock(&self.0));
        wakers.into_values().for_each(Waker::wake);
    }
}
