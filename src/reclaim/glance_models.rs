//! Grace periods against glances, with no epoch to order anything for them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use loom::thread::yield_now;

use super::glance::{Glance, Perches, give_perch_back};
use super::period::{Period, Periods};
use crate::sync::{Acquire, AtomicBool, Canary, Relaxed, Release, model, spawn};

struct World {
    periods: Periods,
    is_linked: AtomicBool,
    node: Canary,
}

impl World {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            periods: Periods::new(0, Perches::new_for_ever()),
            is_linked: AtomicBool::new(true),
            node: Canary::new(),
        })
    }

    /// Returns whether it found the node.
    fn read(&self) -> bool {
        self.read_after(|| ())
    }

    fn read_after(&self, first: fn()) -> bool {
        self.periods.perches.find_one();
        let _glance = Glance::begin(|| self.periods.latest()).expect("the perch is idle");
        first();
        let is_linked = self.is_linked.load(Acquire);
        if is_linked {
            yield_now();
            self.node.check();
        }
        is_linked
    }

    fn unlink(&self) -> Period {
        self.is_linked.store(false, Release);
        let period = self.periods.start();
        self.periods.note_unpinned(period);
        period
    }

    fn free_after(&self, period: Period) -> bool {
        self.periods.has_passed(period).then(|| self.node.kill()).is_some()
    }
}

/// Runs each of `others` on a thread of its own, beside `main`, which says whether it freed the node.
/// Fails unless some execution both read it and freed it.
fn check(
    preemptions: usize,
    others: &'static [fn(&Arc<World>) -> bool],
    main: fn(&Arc<World>) -> bool,
) {
    let witnessed = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&witnessed);
    model(preemptions, move || {
        let (world, reads) = (World::new(), Arc::new(AtomicUsize::new(0)));
        world.periods.perches.find_one();
        let threads = Vec::from_iter(others.iter().map(|&other| {
            let (world, reads) = (Arc::clone(&world), Arc::clone(&reads));
            spawn(move || _ = reads.fetch_add(other(&world).into(), Relaxed))
        }));
        yield_now();
        let is_freed = main(&world);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        count.fetch_add((is_freed && reads.load(Relaxed) > 0).into(), Relaxed);
    });
    assert!(witnessed.load(Relaxed) > 0, "no execution read the node and then freed it");
}

fn unlink_and_free(world: &Arc<World>) -> bool {
    let period = world.unlink();
    yield_now();
    world.free_after(period)
}

/// A read from a perch that may have been given back. It does not count as the witnessed one.
fn read_as_successor(world: &Arc<World>) -> bool {
    yield_now();
    world.read();
    false
}

#[test]
fn a_glance_against_a_grace_period() {
    check(3, &[|world| world.read()], unlink_and_free);
}

#[test]
fn a_glance_that_follows_another_against_a_grace_period() {
    check(3, &[|world| world.read() | world.read()], unlink_and_free);
}

#[test]
fn a_glance_from_a_perch_that_changes_hands() {
    fn read_and_leave(world: &Arc<World>) -> bool {
        let was_read = world.read();
        give_perch_back();
        was_read
    }
    check(2, &[read_and_leave, read_as_successor], unlink_and_free);
}

#[test]
fn a_glance_that_outlives_the_hold_on_its_perch() {
    check(2, &[|world| world.read_after(give_perch_back), read_as_successor], unlink_and_free);
}

#[test]
fn a_bequest_that_another_thread_pays() {
    model(2, || {
        let world = World::new();
        let (period, heir, payer) = (world.unlink(), Arc::clone(&world), Arc::clone(&world));
        let payer = spawn(move || {
            while Arc::strong_count(&payer) > 2 {
                yield_now();
                payer.periods.pay_bequests();
            }
        });
        world.periods.bequeath(period, Box::new(move || heir.node.kill()));
        payer.join().unwrap();
        assert!(world.periods.is_settled());
    });
}

#[test]
fn a_glance_that_a_third_thread_sees_end() {
    static OTHERS: [fn(&Arc<World>) -> bool; 2] = [
        |world| world.read(),
        |world| {
            yield_now();
            world.periods.is_settled();
            false
        },
    ];
    check(2, &OTHERS, unlink_and_free);
}

#[test]
fn a_glance_against_a_bequest_that_either_thread_pays() {
    let bequeath = |world: &Arc<World>| {
        let (period, heir, deed) = (world.unlink(), Arc::clone(world), Canary::new());
        let free = move || {
            deed.check();
            heir.node.kill();
        };
        world.periods.bequeath(period, Box::new(free));
        while !world.periods.is_settled() {
            yield_now();
            world.periods.pay_bequests();
        }
        true
    };
    static OTHERS: [fn(&Arc<World>) -> bool; 1] = [|world| {
        let was_read = world.read();
        world.periods.pay_bequests();
        was_read
    }];
    check(2, &OTHERS, bequeath);
}

#[test]
fn a_guard_of_the_epoch_that_ends_after_the_survey() {
    model(2, || {
        let world = World::new();
        let (earlier, later) = (world.unlink(), world.periods.start());
        assert!(world.periods.has_passed(earlier));
        let theirs = Arc::clone(&world);
        let guard = spawn(move || {
            theirs.node.check();
            theirs.periods.note_unpinned(later);
        });
        while !world.free_after(later) {
            yield_now();
        }
        guard.join().unwrap();
    });
}
