//! A write to a `Map` costs no more when many hazard slots are in use, although one that ends a bias scans them all.
//!
//! The slots belong to the process, so this is a program of its own.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Barrier, mpsc};

use foldhash::fast::FixedState;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Map, before_each_step};

const PERCENT_READS: [u32; 6] = [0, 50, 75, 90, 95, 99];
const WRITES: u32 = 2_000;

/// Has this many searches under way at once. Each reads an entry, and is stopped just after it has taken its slot.
fn use_slots(slots: usize) {
    let map = Map::<u8, u8>::from_iter([(1, 1)]);
    let all_searching = Arc::new(Barrier::new(slots));
    std::thread::scope(|scope| {
        for _ in 0..slots {
            let (stopped, has_stopped) = mpsc::channel();
            let all_searching = Arc::clone(&all_searching);
            let map = &map;
            scope.spawn(move || {
                // The first read finds an idle slot. The second takes that one in its first step.
                map.get(&1);
                let mut steps = 0..;
                before_each_step(Some(Box::new(move || {
                    if steps.next() == Some(1) {
                        stopped.send(()).unwrap();
                        all_searching.wait();
                    }
                })));
                map.get(&1);
            });
            has_stopped.recv().unwrap();
        }
    });
}

/// The atomic steps that `call` takes.
fn steps_of(call: impl FnOnce()) -> u32 {
    let steps = Rc::new(Cell::new(0));
    let counter = Rc::clone(&steps);
    before_each_step(Some(Box::new(move || counter.set(counter.get() + 1))));
    call();
    before_each_step(None);
    steps.get()
}

/// The mean steps of a write, for each share of reads.
fn steps_per_write() -> [f64; 6] {
    PERCENT_READS.map(|percent| {
        let map = Map::<u8, u8, FixedState>::from_iter((0..8).map(|key| (key, 0)));
        let mut rng = StdRng::seed_from_u64(1);
        let steps = (0..WRITES).map(|_| {
            while rng.random_ratio(percent, 100) {
                map.get(&rng.random_range(0..8));
            }
            steps_of(|| _ = map.insert(rng.random_range(0..8), 1))
        });
        f64::from(steps.sum::<u32>()) / f64::from(WRITES)
    })
}

#[test]
fn a_write_costs_no_more_with_512_slots_in_use_than_with_4() {
    use_slots(4);
    let few = steps_per_write();
    use_slots(512);
    let many = steps_per_write();
    println!(
        "steps a write with {PERCENT_READS:?}% reads: {few:.1?} with 4 slots, and {many:.1?} with 512"
    );
    assert!(many.iter().sum::<f64>() <= few.iter().sum(), "{few:?}, {many:?}");

    // The slots really are in use: an entry that is only read is biased in the end, and its writer scans them.
    let map = Map::<u8, u8>::from_iter([(1, 1)]);
    (0..10_000).for_each(|_| _ = map.get(&1));
    assert!(steps_of(|| _ = map.insert(1, 2)) > 1_024);
}
