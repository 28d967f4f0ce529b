//! Grace periods alone, against guards of the epoch. In the whole cache, shard claims order much of this too.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use loom::sync::mpsc;

use super::{Domain, Garbage, Unlinked};
use crate::sync::{Acquire, AtomicBool, Canary, Relaxed, Release, model, spawn};

/// Unlinks a node while `other` reads it. Then runs `next`, and frees the node if its grace period
/// is over.
fn free_against(other: fn(&Domain, &dyn Fn()), next: fn(&Domain)) -> bool {
    let shared = Arc::new((Domain::new(), AtomicBool::new(true), Canary::new()));
    let (theirs, (announce, announced)) = (Arc::clone(&shared), mpsc::channel());
    let (domain, is_linked, node) = &*shared;
    // A thread's first pin moves the epoch on, so each has it before the race.
    drop(domain.pin_epoch());
    let thread = spawn(move || {
        let (domain, is_linked, node) = &*theirs;
        drop(domain.pin_epoch());
        announce.send(()).unwrap();
        loom::thread::yield_now();
        other(domain, &|| {
            let _pin = domain.pin_epoch();
            if is_linked.load(Acquire) {
                loom::thread::yield_now();
                node.check();
            }
        });
    });
    announced.recv().unwrap();
    let mut garbage = Garbage::default();
    let pin = domain.pin_epoch();
    is_linked.store(false, Release);
    garbage.push(Unlinked::new(()));
    garbage.seal(&pin);
    drop(pin);
    next(domain);
    let is_freed = garbage.take_ripe(domain).inspect(|_| node.kill()).is_some();
    thread.join().unwrap();
    is_freed
}

#[test]
fn a_grace_period_that_the_reader_ends() {
    static FREED: AtomicUsize = AtomicUsize::new(0);
    model(2, || {
        let other = |domain: &Domain, read: &dyn Fn()| {
            read();
            domain.settle();
        };
        FREED.fetch_add(free_against(other, |_| loom::thread::yield_now()).into(), Relaxed);
    });
    assert!(FREED.load(Relaxed) > 0, "no execution freed the node");
}

#[test]
fn a_grace_period_that_a_later_one_stands_for() {
    static FREED: AtomicUsize = AtomicUsize::new(0);
    model(2, || {
        let other = |domain: &Domain, read: &dyn Fn()| {
            domain.pin_epoch().flush();
            read();
        };
        FREED.fetch_add(free_against(other, |domain| domain.enter_epoch().flush()).into(), Relaxed);
    });
    assert!(FREED.load(Relaxed) > 0, "no execution freed the node");
}

#[test]
fn a_grace_period_that_a_third_thread_ends() {
    static FREED: AtomicUsize = AtomicUsize::new(0);
    model(2, || {
        loom::stop_exploring();
        let shared = Arc::new((Domain::new(), Canary::new(), AtomicBool::new(false)));
        let (domain, node, has_pushed) = &*shared;
        // Each thread gets ready, runs in the race, and then stays until the end.
        let start = |work: fn(&(Domain, Canary, AtomicBool), &dyn Fn())| {
            let (shared, (tell, told), (answer, answers)) =
                (Arc::clone(&shared), mpsc::channel(), mpsc::channel());
            let thread = spawn(move || {
                work(&shared, &|| answer.send(()).map(|()| told.recv().unwrap()).unwrap());
                told.recv().unwrap();
            });
            answers.recv().unwrap();
            (thread, tell)
        };
        drop(domain.pin_epoch());
        let reader = start(|(domain, node, _), await_race| {
            // A thread's first pin moves the epoch on.
            drop(domain.pin_epoch());
            let _pin = domain.pin_epoch();
            await_race();
            node.check();
        });
        let mut garbage = Garbage::default();
        garbage.push(Unlinked::new(()));
        garbage.seal(&domain.pin_epoch());
        let pusher = start(|(domain, _, has_pushed), await_race| {
            let pin = domain.pin_epoch();
            await_race();
            pin.enter_epoch().flush();
            has_pushed.store(true, Relaxed);
        });
        [&reader, &pusher].iter().for_each(|(_, tell)| tell.send(()).unwrap());
        loom::explore();
        while !has_pushed.load(Relaxed) {
            loom::thread::yield_now();
        }
        FREED.fetch_add(
            garbage.take_ripe(domain).inspect(|_| node.kill()).is_some().into(),
            Relaxed,
        );
        loom::stop_exploring();
        for (thread, tell) in [reader, pusher] {
            tell.send(()).unwrap();
            thread.join().unwrap();
        }
    });
    assert!(FREED.load(Relaxed) > 0, "no execution freed the node");
}
