//! A future that is ready at a time on the cache's clock. Sweeps wake it.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::alarms::{AlarmId, Alarms};
use crate::engine::RawEngine;
use crate::sys::time::Deadline;

pub(crate) struct Alarm<'s> {
    engine: &'s RawEngine,
    alarms: &'s Alarms,
    id: AlarmId,
}

impl RawEngine {
    /// Returns `None` for a time that never comes.
    pub(crate) fn alarm(&self, due: Deadline) -> Option<Alarm<'_>> {
        let alarms = self.alarms.as_deref().filter(|_| due != Deadline::NEVER)?;
        Some(Alarm { engine: self, alarms, id: alarms.new_id(due) })
    }

    /// Wakes the alarms that are due, and says when the next one is.
    pub(in crate::engine) fn wake_alarms(&self) -> Deadline {
        let Some(alarms) = &self.alarms else { return Deadline::NEVER };
        let (wakers, next) = alarms.take_due(self.time.now());
        wakers.into_iter().for_each(|waker| _ = self.catch_panic(|| waker.wake()));
        next
    }

    /// Asks for a sweep soon. If no thread can be started, the next write that needs one does it.
    pub(crate) fn request_sweep(&self) {
        let _ = self.signal.request();
    }
}

impl Future for Alarm<'_> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        // The alarms' mutex plays the part of a shard's claim: see `SweepSignal`. The clock is read last, since
        // a manual one asks for a sweep only when it jumps.
        self.alarms.set(self.id, context.waker().clone());
        if self.id.due.has_passed(self.engine.time.now()) {
            return Poll::Ready(());
        }
        if !self.engine.signal.is_scheduled_by(self.id.due) {
            self.engine.request_sweep();
        }
        Poll::Pending
    }
}

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        self.alarms.cancel(self.id);
    }
}
