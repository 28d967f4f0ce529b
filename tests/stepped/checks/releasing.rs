//! With threads frozen at each step of each operation, the values that have left stay within their bound.

use std::sync::{Arc, mpsc};

use secondhand::{Cache, ManualClock, Op, before_each_step};

use crate::freezing::freeze_at;
use crate::support::{Counted, Modulo, Tally, manual, ms};

const CAPACITY: usize = 32;
/// What a frozen thread may keep: its own value, the old value of its key, a victim, and one batch,
/// which in this build is two values.
const HELD_BY_ONE: usize = 5;

struct Subject {
    cache: Cache<u64, Arc<Counted>, Modulo>,
    clock: ManualClock,
    tally: Tally,
}

impl Subject {
    /// A full cache, in which an evicted value is waiting to be dropped.
    fn new(has_listener: bool) -> Arc<Self> {
        let (clock, tally) = (ManualClock::new(), Tally::default());
        let builder = manual(&clock).max_capacity(CAPACITY as u64).shards(1).time_to_live(ms(9));
        let builder = if has_listener { builder.on_removal(|_, _, _| {}) } else { builder };
        let subject = Self { cache: builder.hasher(Modulo(u64::MAX)).build(), clock, tally };
        (0..CAPACITY as u64 + 2).rev().for_each(|key| subject.insert(key));
        Arc::new(subject)
    }

    fn value(&self) -> Arc<Counted> {
        Arc::new(self.tally.value())
    }

    fn insert(&self, key: u64) {
        self.cache.insert(key, self.value());
    }

    /// Evicts, overwrites, expires and removes values of keys that no frozen thread has.
    fn carry_on(&self, frozen: usize, context: &str) {
        for step in 0..60 {
            self.insert(1_000 + step % 40);
            self.clock.advance(ms(u64::from(step == 50) * 9));
            let (alive, allowed) = (self.tally.alive(), CAPACITY + CAPACITY / 16);
            assert!(alive <= allowed + HELD_BY_ONE * frozen, "{alive} values are alive, {context}");
        }
        let own = Tally::default();
        self.cache.insert(2_000, Arc::new(own.value()));
        assert!(self.cache.invalidate(&2_000) && own.alive() == 0, "{context}");
    }
}

type Operation = (&'static str, fn(&Subject));

/// Scans and `pin` are left out, since they may hold every value.
const OPERATIONS: [Operation; 10] = [
    ("get", |subject| _ = subject.cache.get(&0)),
    ("get_ref", |subject| _ = subject.cache.get_ref(&0)),
    ("insert that evicts", |subject| (50..52).for_each(|key| subject.insert(key))),
    ("overwrites", |subject| (0..3).for_each(|_| subject.insert(0))),
    ("compute", |subject| _ = subject.cache.compute(0, |_| Op::Insert(subject.value()))),
    ("failed load", |subject| _ = subject.cache.get_or_reserve_timeout(&50, ms(0))),
    ("invalidate", |subject| _ = subject.cache.invalidate(&0)),
    ("set_ttl", |subject| _ = subject.cache.set_ttl(&0, ms(1))),
    ("evict", |subject| _ = subject.cache.evict(2)),
    ("run_pending_tasks", |subject| subject.cache.run_pending_tasks()),
];

fn freeze_everywhere(threads: usize, has_listener: bool) {
    for (name, operation) in OPERATIONS {
        // A second `run_pending_tasks` may wait for the first.
        let threads = if name == "run_pending_tasks" { 1 } else { threads };
        for step in 0.. {
            let subject = Subject::new(has_listener);
            let context = format!("{threads} frozen at step {step} of {name}");
            let start = |_| {
                let (subject, (report, reports), (thaw, thawed)) =
                    (Arc::clone(&subject), mpsc::channel(), mpsc::channel());
                let thread = std::thread::spawn(move || {
                    freeze_at(step, report.clone(), thawed);
                    operation(&subject);
                    before_each_step(None);
                    let _ = report.send(false);
                });
                (reports.recv_timeout(ms(30_000)).expect(&context), thaw, thread)
            };
            let held = Vec::from_iter((0..threads).map(start));
            let frozen = held.iter().filter(|(is_frozen, ..)| *is_frozen).count();
            subject.carry_on(frozen, &context);
            for (_, thaw, thread) in held {
                drop(thaw);
                thread.join().expect(&context);
            }
            subject.cache.run_pending_tasks();
            assert_eq!(subject.tally.alive(), subject.cache.len(), "{context}");
            if frozen == 0 {
                assert!(step > 3, "{name} took no steps");
                break;
            }
        }
    }
}

#[test]
fn values_stay_within_their_bound_with_one_thread_frozen_at_any_step() {
    freeze_everywhere(1, false);
}

#[test]
fn values_stay_within_their_bound_with_three_threads_frozen_and_a_listener() {
    freeze_everywhere(3, true);
}
