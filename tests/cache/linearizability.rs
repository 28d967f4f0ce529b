//! Real threads' histories over a few keys, checked against a sequential map.

use std::sync::Mutex;

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::history::{Act, Event, Recorder, is_linearizable};
use crate::support::{on_threads, seeds};

#[test]
fn histories_of_free_running_threads_are_linearizable() {
    for seed in seeds(1_000) {
        let (recorder, all) =
            (Recorder::new(&mut StdRng::seed_from_u64(seed), 16), Mutex::new(Vec::new()));
        on_threads(4, |thread| {
            let (mut rng, mut events) = (StdRng::seed_from_u64(seed << 8 | thread), Vec::new());
            (0..25).for_each(|_| recorder.call(&mut rng, &mut events));
            all.lock().unwrap().extend(events);
        });
        recorder.check(all.into_inner().unwrap(), seed);
    }
}

#[test]
fn the_checker_rejects_bad_histories_and_accepts_their_overlapping_twins() {
    let check = |events: &[(Act, u64, u64)]| {
        let event = |&(act, called, returned)| Event { key: 0, act, called, returned };
        is_linearizable(&Vec::from_iter(events.iter().map(event)))
    };
    let (first, second) = (Act::Change(None, Some(1)), Act::Change(Some(1), Some(2)));

    // A stale read.
    assert!(!check(&[(first, 0, 1), (second, 2, 3), (Act::Read(Some(1)), 4, 5)]));
    assert!(check(&[(first, 0, 1), (second, 2, 5), (Act::Read(Some(1)), 3, 4)]));
    // A value that comes back.
    assert!(!check(&[(first, 0, 9), (Act::Read(Some(1)), 1, 2), (Act::Read(None), 3, 4)]));
    assert!(check(&[(first, 0, 9), (Act::Read(Some(1)), 1, 4), (Act::Read(None), 2, 3)]));
    // Two inserts that both found the key absent, and a value that left twice.
    assert!(!check(&[(first, 0, 3), (Act::Change(None, Some(2)), 1, 2)]));
    assert!(!check(&[(first, 0, 1), (second, 2, 5), (Act::Change(Some(1), None), 3, 4)]));
}
