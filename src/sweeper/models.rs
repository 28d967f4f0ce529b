//! The alarm and the worker alone. In the whole cache, the fences of pins order much of this too.
//! A lost call leaves every thread asleep, which loom reports.

use std::sync::Arc;

use loom::sync::mpsc;

use super::{Alarm, Enrolment, NextSweep, Sweep, Sweeper};
use crate::sync::{AtomicBool, Relaxed, model};

/// Says when a sweep has seen its work.
struct Chore {
    alarm: Arc<Alarm>,
    has_work: AtomicBool,
    done: mpsc::Sender<()>,
}

impl Sweep for Chore {
    fn sweep(&self) -> NextSweep {
        self.alarm.reset();
        if self.has_work.load(Relaxed) {
            self.has_work.store(false, Relaxed);
            self.done.send(()).unwrap();
        }
        NextSweep::WhenCalled
    }
}

fn enrol(done: &mpsc::Sender<()>) -> (Arc<Chore>, Enrolment) {
    Sweeper::Shared.enrol(|alarm| Chore {
        alarm,
        has_work: AtomicBool::new(false),
        done: done.clone(),
    })
}

fn leave_work(chore: &Chore) {
    chore.has_work.store(true, Relaxed);
    chore.alarm.ring();
}

#[test]
fn a_ring_of_an_alarm_that_is_already_ringing_is_heard() {
    model(3, || {
        let (done, is_done) = mpsc::channel();
        let (chore, _enrolment) = enrol(&done);
        chore.alarm.ring();
        leave_work(&chore);
        is_done.recv().unwrap();
    });
}

#[test]
fn a_ring_while_the_thread_is_starting_for_another_cache_is_heard() {
    model(3, || {
        let (done, is_done) = mpsc::channel();
        let (first, second) = (enrol(&done), enrol(&done));
        first.0.alarm.ring();
        leave_work(&second.0);
        is_done.recv().unwrap();
    });
}
