//! The times at which caches are to be swept, in order. A cache has at most one timer.

use std::collections::BTreeMap;
use std::sync::Weak;
use std::time::Instant;

use super::task::{Task, TaskId};

/// Both maps hold the same timers.
#[derive(Default)]
pub(super) struct Timers {
    queue: BTreeMap<(Instant, TaskId), Weak<Task>>,
    deadlines: BTreeMap<TaskId, Instant>,
}

impl Timers {
    /// Sets a task's timer, unless it has an earlier one or its registration has been dropped.
    pub(super) fn set(&mut self, task: Weak<Task>, due: Instant) {
        let Some(id) = task.upgrade().map(|task| task.id) else { return };
        let due = self.remove(id).map_or(due, |old| old.min(due));
        self.deadlines.insert(id, due);
        self.queue.insert((due, id), task);
    }

    /// Removes a task's timer, and returns when it was due.
    pub(super) fn remove(&mut self, id: TaskId) -> Option<Instant> {
        let due = self.deadlines.remove(&id)?;
        self.queue.remove(&(due, id));
        Some(due)
    }

    pub(super) fn earliest(&self) -> Option<Instant> {
        self.queue.first_key_value().map(|((due, _), _)| *due)
    }

    /// Removes the earliest timer, if it is due.
    pub(super) fn pop_due(&mut self, now: Instant) -> Option<(TaskId, Weak<Task>)> {
        let timer = self.queue.first_entry().filter(|timer| timer.key().0 <= now)?;
        let ((_, id), task) = timer.remove_entry();
        self.deadlines.remove(&id);
        Some((id, task))
    }
}
