//! The signal and the thread alone. In the whole cache, the fences of pins order much of this too.
//! A lost request leaves every thread asleep, which loom reports.

use std::sync::Arc;

use loom::sync::mpsc;

use super::registration::{ThreadOwner, register_with};
use super::{NextSweep, Registration, Sweep, SweepSignal, note_last_ref};
use crate::sys::sync::{AtomicBool, Relaxed, model, spawn};
use crate::sys::time::Deadline;

/// Says when a sweep has seen its work.
struct Probe {
    signal: Arc<SweepSignal>,
    has_work: AtomicBool,
    done: mpsc::Sender<()>,
}

impl Sweep for Probe {
    fn sweep(&self) -> NextSweep {
        self.signal.begin_sweep();
        if self.has_work.load(Relaxed) {
            self.has_work.store(false, Relaxed);
            self.done.send(()).unwrap();
            // Lets the receiver run while the sweep is still under way.
            loom::thread::yield_now();
        }
        NextSweep::WhenCalled
    }
}

fn probe(owner: &Arc<ThreadOwner>, done: &mpsc::Sender<()>) -> (Arc<Probe>, Registration) {
    register_with(Some(Arc::clone(owner)), |signal| Probe {
        signal,
        has_work: AtomicBool::new(false),
        done: done.clone(),
    })
}

fn leave_work(probe: &Probe) {
    probe.has_work.store(true, Relaxed);
    probe.signal.request().unwrap();
}

#[test]
fn a_request_that_joins_an_earlier_one_is_served() {
    model(3, || {
        let (owner, (done, is_done)) = (ThreadOwner::new(), mpsc::channel());
        let (cache, _registration) = probe(&owner, &done);
        cache.signal.request().unwrap();
        leave_work(&cache);
        is_done.recv().unwrap();
    });
}

#[test]
fn a_request_while_the_thread_is_starting_for_another_cache_is_served() {
    model(3, || {
        let (owner, (done, is_done)) = (ThreadOwner::new(), mpsc::channel());
        let first = probe(&owner, &done);
        let second = probe(&owner, &done);
        first.0.signal.request().unwrap();
        leave_work(&second.0);
        is_done.recv().unwrap();
    });
}

#[test]
fn the_thread_lets_go_of_a_removed_cache_while_it_runs_on() {
    for awaits_sweep in [false, true] {
        model(3, move || {
            let (owner, (done, is_done)) = (ThreadOwner::new(), mpsc::channel());
            let (mut cache, registration) = probe(&owner, &done);
            if awaits_sweep {
                leave_work(&cache);
                is_done.recv().unwrap();
            } else {
                cache.signal.request().unwrap();
            }
            drop(registration);
            assert!(Arc::get_mut(&mut cache).is_some());
        });
    }
}

#[test]
fn the_drop_of_a_last_ref_is_seen_by_a_second_sweep_or_takes_the_signal_off_the_list() {
    model(3, || {
        let signal = Arc::new(SweepSignal::manual());
        let is_dropped = Arc::new(AtomicBool::new(false));
        // Making the list orders the two threads, so that happens first.
        note_last_ref();
        let theirs = Arc::clone(&is_dropped);
        let holder = spawn(move || {
            theirs.store(true, Relaxed);
            note_last_ref();
        });
        assert!(signal.start_awaiting_refs());
        let is_seen = is_dropped.load(Relaxed);
        holder.join().unwrap();
        assert!(is_seen || signal.start_awaiting_refs());
    });
}

#[test]
fn a_failed_start_leaves_no_signal_set() {
    model(3, || {
        let (owner, (done, _is_done)) = (ThreadOwner::new(), mpsc::channel());
        owner.0.cannot_start.set(()).unwrap();
        let caches = [probe(&owner, &done), probe(&owner, &done)];
        let writers = caches.each_ref().map(|(cache, _)| {
            let signal = Arc::clone(&cache.signal);
            spawn(move || _ = signal.request())
        });
        writers.into_iter().for_each(|writer| writer.join().unwrap());
        assert!(caches.iter().all(|(cache, _)| !cache.signal.is_scheduled_by(Deadline::PASSED)));
    });
}
