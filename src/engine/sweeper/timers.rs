//! The times at which caches are to be swept, in order, on the system's clock. A cache has at most one timer.

use std::collections::BTreeMap;
use std::sync::Weak;
use std::time::Duration;

use super::task::{Task, TaskId};
use crate::sys::time::{Deadline, Moment};

/// The longest that the thread sleeps while it has a timer. A timed sleep leaves out the time that the machine spends
/// suspended, so the thread must look at the clock to learn that a resume has made timers due.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

/// Both maps hold the same timers.
#[derive(Default)]
pub(super) struct Timers {
    queue: BTreeMap<(Deadline, TaskId), Weak<Task>>,
    deadlines: BTreeMap<TaskId, Deadline>,
}

impl Timers {
    /// Sets a task's timer, unless it has an earlier one or its registration has been dropped.
    pub(super) fn set(&mut self, task: Weak<Task>, due: Deadline) {
        let Some(id) = task.upgrade().map(|task| task.id) else { return };
        let due = self.remove(id).map_or(due, |old| old.min(due));
        self.deadlines.insert(id, due);
        self.queue.insert((due, id), task);
    }

    /// Removes a task's timer, and returns when it was due.
    pub(super) fn remove(&mut self, id: TaskId) -> Option<Deadline> {
        let due = self.deadlines.remove(&id)?;
        self.queue.remove(&(due, id));
        Some(due)
    }

    pub(super) fn earliest(&self) -> Option<Deadline> {
        self.queue.first_key_value().map(|((due, _), _)| *due)
    }

    /// How long the thread may sleep, or `None` if it need not wake until it is called.
    pub(super) fn sleep_from(&self, now: Moment) -> Option<Duration> {
        Some(self.earliest()?.left_at(now)?.min(LONGEST_SLEEP))
    }

    /// Removes the earliest timer, if it is due.
    pub(super) fn pop_due(&mut self, now: Moment) -> Option<(TaskId, Weak<Task>)> {
        let timer = self.queue.first_entry().filter(|timer| timer.key().0.has_passed(now))?;
        let ((_, id), task) = timer.remove_entry();
        self.deadlines.remove(&id);
        Some((id, task))
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::engine::sweeper::{NextSweep, Sweep};
    use crate::sys::time::{ManualClock, Span, TimeSource};

    struct Idle;

    impl Sweep for Idle {
        fn sweep(&self) -> NextSweep {
            NextSweep::WhenCalled
        }
    }

    #[test]
    fn the_thread_wakes_to_look_for_a_resume_only_while_it_has_a_timer() {
        let hour = Duration::from_secs(3_600);
        let clock = ManualClock::new();
        let time = TimeSource::Custom(Arc::new(clock.clone()));
        let cache = Weak::<Idle>::new();
        let task = Arc::new(Task { id: TaskId::unique(), cache, cancel_request: Box::new(|| ()) });
        let mut timers = Timers::default();
        timers.set(Arc::downgrade(&task), time.now().plus(Span::new(Some(hour))));
        assert_eq!(timers.sleep_from(time.now()), Some(LONGEST_SLEEP));

        clock.advance(hour - LONGEST_SLEEP / 2);
        assert!(timers.pop_due(time.now()).is_none());
        assert_eq!(timers.sleep_from(time.now()), Some(LONGEST_SLEEP / 2));

        clock.advance(8 * hour);
        assert!(timers.pop_due(time.now()).is_some());
        assert_eq!(timers.sleep_from(time.now()), None);
    }
}
