//! The real sweeper thread. A lost wake-up leaves every thread asleep, which loom reports.

use std::time::Duration;

use loom::sync::mpsc;

use crate::harness::Hashing::Spread;
use crate::harness::*;

const LIFE: Duration = Duration::from_secs(10);

/// A cache with a sweeper, its clock, and the keys that its listener is told of.
fn swept() -> (Small, ManualClock, mpsc::Receiver<u8>) {
    let (clock, (notify, notices)) = (ManualClock::new(), mpsc::channel());
    let cache = builder(Spread)
        .sweeper(Sweeper::Dedicated)
        .clock(clock.clone())
        .time_to_live(LIFE)
        .on_removal(move |key, _, _| notify.send(*key).unwrap())
        .build();
    (cache, clock, notices)
}

#[test]
fn a_jump_of_the_clock_is_never_missed() {
    model(|| {
        let (cache, clock, notices) = swept();
        loom::explore();
        cache.insert(1, 1);
        clock.advance(LIFE);
        assert_eq!(notices.recv(), Ok(1));
        loom::stop_exploring();
    });
}

#[test]
fn work_left_during_a_sweep_is_never_missed() {
    struct Farewell(mpsc::Sender<()>);

    impl Drop for Farewell {
        fn drop(&mut self) {
            self.0.send(()).unwrap();
        }
    }

    model_with(2, || {
        let (cache, (dropped, drops)) =
            (builder(Spread).sweeper(Sweeper::Dedicated).build(), mpsc::channel());
        (1..=2).for_each(|key| _ = cache.insert(key, Farewell(dropped.clone())));
        loom::explore();
        (1..=2).for_each(|key| assert!(cache.invalidate(&key)));
        (1..=2).for_each(|_| drops.recv().unwrap());
        loom::stop_exploring();
    });
}

#[test]
fn dropping_the_cache_against_a_sweep() {
    model(|| {
        let drops = Drops::default();
        let cache = builder(Spread).sweeper(Sweeper::Shared).build();
        cache.insert(1, drops.value(1));
        loom::explore();
        cache.insert(1, drops.value(2));
        drop(cache);
        assert_eq!(drops.count(), 2);
        loom::stop_exploring();
    });
}
