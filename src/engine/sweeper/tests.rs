//! What the thread does for each of its caches, counted on stand-ins for them.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::registration::{ThreadOwner, register_with};
use super::{NextSweep, Registration, Sweep, SweepSignal};
use crate::sys::time::Deadline;

const HOUR: Duration = Duration::from_secs(3_600);

/// Reports each sweep, and asks for the next in an hour.
struct Probe {
    signal: Arc<SweepSignal>,
    swept: mpsc::Sender<()>,
}

impl Sweep for Probe {
    fn sweep(&self) -> NextSweep {
        self.signal.begin_sweep();
        self.swept.send(()).unwrap();
        NextSweep::After(HOUR)
    }
}

fn probe(owner: &Arc<ThreadOwner>, swept: &mpsc::Sender<()>) -> (Arc<Probe>, Registration) {
    register_with(Some(Arc::clone(owner)), |signal| Probe { signal, swept: swept.clone() })
}

fn await_sweep(sweeps: &mpsc::Receiver<()>) {
    sweeps.recv_timeout(Duration::from_secs(60)).expect("a sweep follows a request");
}

#[test]
fn a_busy_cache_causes_no_sweeps_of_idle_ones() {
    let (owner, (idle_swept, idle_sweeps)) = (ThreadOwner::new(), mpsc::channel());
    let idle = Vec::from_iter((0..10_000).map(|_| probe(&owner, &idle_swept)));
    idle.iter().for_each(|(cache, _)| cache.signal.request().unwrap());
    idle.iter().for_each(|_| await_sweep(&idle_sweeps));

    let (swept, sweeps) = mpsc::channel();
    let (busy, _registration) = probe(&owner, &swept);
    for _ in 0..10 {
        busy.signal.request().unwrap();
        await_sweep(&sweeps);
    }
    assert_eq!((idle_sweeps.try_iter().count(), sweeps.try_iter().count()), (0, 0));
}

#[test]
fn a_dropped_registration_leaves_no_timer_and_no_reference_to_its_cache() {
    let (owner, (swept, sweeps)) = (ThreadOwner::new(), mpsc::channel());
    let (mut cache, registration) = probe(&owner, &swept);
    cache.signal.request().unwrap();
    await_sweep(&sweeps);
    // Once this one has been swept, the first has its timer.
    let other = probe(&owner, &swept);
    other.0.signal.request().unwrap();
    await_sweep(&sweeps);
    drop(other);
    assert!(owner.0.earliest_timer().is_some());

    drop(registration);
    assert_eq!(owner.0.earliest_timer(), None);
    assert!(Arc::get_mut(&mut cache).is_some());
}

#[test]
fn with_no_thread_every_caller_is_told_to_sweep() {
    let owner = ThreadOwner::new();
    owner.0.cannot_start.set(()).unwrap();
    let (cache, _registration) = probe(&owner, &mpsc::channel().0);
    for _ in 0..2 {
        assert!(cache.signal.request().is_err());
        assert!(!cache.signal.is_scheduled_by(Deadline::PASSED));
    }
}
