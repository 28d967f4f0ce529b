//! What is published, and what a cache does on receiving it.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use secondhand::bus::{Broker, BrokerError, Bus, Inbox, Link, MemoryBroker, ProblemKind};
use secondhand::{
    Cache, Fetched, Inserted, Lookup, ManualClock, Op, Options, Refresh, Refreshed, RemovalCause,
};

use crate::gated::{Gate, Gated};
use crate::support::{Log, eventually, manual, ms};
use crate::{PATIENCE, connected, fill, missing, numbers, settle, two_buses};

type Numbers = Cache<u32, u32>;
type Change = fn(&Numbers);

fn update(cache: &Numbers, key: u32, op: Op<u32>) {
    cache.update(&key, |_| Ok::<_, ()>(op)).unwrap();
}

/// The keys that a peer loses by `change`, which is made where the odd keys are held.
fn lost_by_peer(change: impl Fn(&Numbers)) -> Vec<u32> {
    let (here, there) = two_buses();
    let (ours, theirs) = (numbers(&here), numbers(&there));
    ours.local().retain(|key, _| key % 2 == 1);
    change(&ours);
    settle(&here, &there);
    assert!(here.last_problem().is_none());
    missing(&theirs)
}

#[test]
fn each_change_of_a_key_is_published_held_or_not_unless_it_is_local() {
    let changes: [fn(&Numbers, u32); 12] = [
        |cache, key| _ = cache.invalidate(&key),
        |cache, key| _ = cache.remove(&key),
        |cache, key| _ = cache.remove_if(&key, |_, _| true),
        |cache, key| _ = cache.set_ttl(&key, Duration::ZERO),
        |cache, key| _ = cache.insert(key, 0),
        |cache, key| _ = cache.insert_with(key, 0, Options::new().pinned()),
        |mut cache, key| cache.extend([(key, 0)]),
        |cache, key| _ = cache.compute(key, |_| Op::Insert(0)),
        |cache, key| _ = cache.compute(key, |_| Op::Remove),
        |cache, key| update(cache, key, Op::Insert(0)),
        |cache, key| update(cache, key, Op::Remove),
        |cache, key| {
            _ = cache.local().clone().invalidate(&key)
                | cache.clone().insert_if_absent(key, 0).is_stored()
        },
    ];
    for change in changes {
        assert_eq!(lost_by_peer(|cache| (2..4).for_each(|key| change(cache, key))), [2, 3]);
        assert_eq!(
            lost_by_peer(|cache| (2..4).for_each(|key| change(&cache.local(), key))),
            [0; 0]
        );
    }
}

#[test]
fn ending_the_life_of_a_borrowed_value_is_published() {
    let end_life = |cache: &Numbers| {
        assert!(secondhand::Ref::set_ttl(&cache.get_ref(&3).unwrap(), Duration::ZERO))
    };
    assert_eq!(lost_by_peer(end_life), [3]);
}

#[test]
fn a_change_of_many_keys_makes_peers_clear_unless_it_is_local() {
    let changes: [Change; 3] = [
        Numbers::clear,
        |cache| cache.retain(|key, _| *key != 2),
        |cache| cache.invalidate_keys(|key| *key == 2),
    ];
    for change in changes {
        assert_eq!(lost_by_peer(change), Vec::from_iter(0..10));
        assert_eq!(lost_by_peer(|cache| change(&cache.local())), [0; 0]);
    }
}

#[test]
fn what_changes_no_value_is_not_published() {
    let lost = lost_by_peer(|cache| {
        cache.get_or_insert_with(&0, || 0);
        cache.fetch(&2, || Ok::<_, ()>(Some(0))).unwrap();
        cache.get_all_or_load([&4], |_| Ok::<_, ()>([(4, 0)])).unwrap();
        let Lookup::Miss(permit) = cache.get_or_reserve(&6) else { panic!("it is absent") };
        permit.insert(0);
        cache.insert_if_absent(1, 0);
        cache.remove_if(&1, |_, _| false);
        cache.compute(1, |_| Op::Keep);
        update(cache, 1, Op::Keep);
        cache.update(&1, |_| Err::<Op<u32>, _>(())).unwrap_err();
        cache.set_ttl(&1, ms(1));
        cache.set_pinned(&3, true);
        cache.evict(1);
        cache.set_capacity(1);
    });
    assert_eq!(lost, [0; 0]);
}

#[test]
fn a_refresh_is_not_published() {
    let ((here, there), clock) = (two_buses(), ManualClock::new());
    let answer =
        |key: &u32, _: &u32| if *key == 0 { Refreshed::Remove } else { Refreshed::Value(99) };
    let refresh = Refresh::after(ms(1), answer).min_hits(0);
    let ours =
        Cache::builder().clock(clock.clone()).refresh(refresh).name("numbers").build_on(&here);
    let theirs = numbers(&there);
    fill(&ours);
    clock.advance(ms(1));
    eventually("all are refreshed", || ours.len() == 9 && ours.values().all(|value| value == 99));
    settle(&here, &there);
    assert_eq!(theirs.len(), 10);
}

#[test]
fn what_a_listener_does_about_a_peers_change_is_not_published() {
    let (here, there) = two_buses();
    let handle = Arc::new(OnceLock::<Numbers>::new());
    let weak = Arc::downgrade(&handle);
    let remove_next = move |key: &u32, _: &u32, _| {
        if key.is_multiple_of(2) {
            weak.upgrade().unwrap().get().unwrap().invalidate(&(key + 1));
        }
    };
    let theirs = handle
        .get_or_init(|| Cache::builder().name("numbers").on_removal(remove_next).build_on(&there));
    let ours = numbers(&here);
    fill(theirs);
    ours.invalidate(&0);
    settle(&here, &there);
    theirs.invalidate(&2);
    settle(&there, &here);
    assert_eq!((missing(&ours), missing(theirs)), (vec![0, 2, 3], vec![0, 1, 2, 3]));
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn nor_is_what_an_async_listener_does_about_it() {
    let (here, there) = two_buses();
    let (ours, target) = (numbers(&here), numbers(&there));
    let (done, mut handled) = tokio::sync::mpsc::unbounded_channel();
    let listener = move |key: u32, _: u32, _| {
        let (target, done) = (target.clone(), done.clone());
        async move {
            tokio::task::yield_now().await;
            done.send(target.invalidate(&key)).unwrap();
        }
    };
    let theirs = Cache::builder().name("heard").on_removal_async(listener).build_on(&there);
    fill(&theirs);
    Numbers::builder().name("heard").build_on(&here).invalidate(&0);
    theirs.invalidate(&1);
    assert_eq!([handled.recv().await, handled.recv().await], [Some(true); 2]);
    settle(&there, &here);
    assert_eq!(missing(&ours), [1]);
}

#[test]
fn the_last_drop_sends_what_is_queued() {
    let broker = MemoryBroker::new();
    let there = connected(broker.clone());
    for drops_bus_first in [false, true] {
        let theirs = numbers(&there);
        let (gated, release) = Gated::new(&broker, Gate::Publishing);
        let here = Bus::new(gated);
        let ours = Numbers::builder().name("numbers").build_on(&here);
        ours.invalidate(&3);
        let (first, last): (Box<dyn Send>, Box<dyn Send>) = match drops_bus_first {
            true => (Box::new(here), Box::new(ours)),
            false => (Box::new(ours), Box::new(here)),
        };
        drop(first);
        std::thread::scope(|scope| {
            scope.spawn(|| drop(release));
            drop(last);
            // The marker is behind the key only if the drop has waited for the broker.
            settle(&there, &there);
            assert_eq!(missing(&theirs), [3]);
        });
    }
}

#[test]
fn the_last_drop_gives_up_on_a_broker_that_hangs_and_says_so() {
    let (gated, _release) = Gated::new(&MemoryBroker::new(), Gate::Publishing);
    let (report, problems) = std::sync::mpsc::channel();
    let bus =
        Bus::builder().on_problem(move |problem| _ = report.send(problem.to_string())).build(gated);
    numbers(&bus).invalidate(&3);
    drop(bus);
    assert!(problems.try_recv().unwrap().contains("dropped with 1 invalidations"));
}

#[test]
fn a_peers_removal_or_clear_ends_a_stale_window_and_a_cached_absence() {
    let changes: [Change; 2] = [|cache| _ = [0, 1].map(|key| cache.invalidate(&key)), Cache::clear];
    let (here, there) = two_buses();
    for change in changes {
        let (clock, log) = (ManualClock::new(), Log::new());
        let ours = Cache::builder().name("numbers").build_on(&here);
        let builder = manual(&clock).time_to_live(ms(1)).stale_on_error(ms(99)).absence_ttl(ms(99));
        let theirs = builder.on_removal(log.listener()).name("numbers").build_on(&there);
        let answers = || [0u32, 1].map(|key| theirs.fetch(&key, || Err::<Option<u32>, _>(())).ok());
        theirs.local().insert(0, 5);
        theirs.fetch(&1, || Ok::<_, ()>(None)).unwrap();
        clock.advance(ms(1));
        assert_eq!(answers(), [Some(Fetched::Stale(5)), Some(Fetched::Absent)]);
        change(&ours);
        settle(&here, &there);
        assert_eq!((answers(), log.take()), ([None, None], vec![(0, 5, RemovalCause::Expired)]));
    }
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn a_listener_can_spawn_when_a_peer_removes_its_key() {
    let ((here, there), (heard, mut causes)) =
        (two_buses(), tokio::sync::mpsc::unbounded_channel());
    let listener = move |_: &u32, _: &u32, cause| {
        let heard = heard.clone();
        tokio::spawn(async move { heard.send(cause) });
    };
    let theirs = Cache::builder().name("numbers").on_removal(listener).build_on(&there);
    theirs.local().insert(0, 0);
    let ours = numbers(&here);
    ours.invalidate(&0);
    assert_eq!(causes.recv().await, Some(RemovalCause::Remote));
}

#[test]
fn evictions_and_expiries_are_published_only_on_request() {
    type Change = fn(&Cache<u32, u32>, &ManualClock);
    let evict: Change = |cache, _| _ = cache.evict(1);
    let expire: Change = |cache, clock| {
        cache.set_ttl(&0, ms(1));
        clock.advance(ms(1));
        cache.run_pending_tasks();
    };
    let cases: [(Change, Link<u32>, usize); 4] = [
        (evict, Link::new().publish_evictions(), 1),
        (evict, Link::new().publish_all_removals(), 1),
        (expire, Link::new().publish_expiries(), 1),
        (expire, Link::new().publish_all_removals(), 1),
    ];
    let (here, there) = two_buses();
    for (change, link, lost) in cases {
        for (link, lost) in [(Link::new(), 0), (link, lost)] {
            let (clock, log, theirs) = (ManualClock::new(), Log::new(), numbers(&there));
            let ours = manual(&clock)
                .max_capacity(10)
                .on_removal(log.listener())
                .name("numbers")
                .build_on_with(&here, link.clone());
            fill(&ours);
            change(&ours, &clock);
            settle(&here, &there);
            assert_eq!(missing(&theirs).len(), lost, "{link:?}");
            assert!(log.len() > 0, "the user's listener was not called");
        }
    }
}

#[test]
fn a_received_invalidation_is_remote_and_goes_no_further() {
    let ((here, there), clock, log) = (two_buses(), ManualClock::new(), Log::new());
    let link = Link::new().publish_all_removals();
    let ours = Cache::<u32, u32>::builder().name("numbers").build_on_with(&here, link.clone());
    let theirs = manual(&clock)
        .name("numbers")
        .record_stats()
        .on_removal(log.listener())
        .build_on_with(&there, link);
    (0..3).for_each(|key| _ = theirs.local().insert(key, key));
    theirs.set_ttl(&1, ms(1));
    clock.advance(ms(1));
    for change in [
        |cache: &Cache<_, _>| _ = cache.invalidate(&0),
        |cache: &Cache<_, _>| _ = cache.invalidate(&1),
        Cache::clear,
    ] {
        change(&ours);
        settle(&here, &there);
    }
    assert_eq!(
        log.take(),
        [(0, 0, RemovalCause::Remote), (1, 1, RemovalCause::Expired), (2, 2, RemovalCause::Remote)]
    );
    assert_eq!((theirs.stats().remote, there.stats().queued, there.stats().published), (2, 0, 0));
}

#[test]
fn a_cache_ignores_its_own_but_not_a_namesake_on_its_bus() {
    let (broker, release) = Gated::new(&MemoryBroker::new(), Gate::Publishing);
    let bus = connected(broker);
    let (ours, namesake) = (numbers(&bus), numbers(&bus));
    ours.invalidate(&0);
    ours.insert(0, 1);
    drop(release);
    settle(&bus, &bus);
    assert_eq!((missing(&ours), missing(&namesake)), (vec![], vec![0]));
}

#[test]
fn a_load_in_flight_is_superseded() {
    let (here, there) = two_buses();
    let (ours, theirs) = (numbers(&here), numbers(&there));
    let Lookup::Miss(permit) = theirs.get_or_reserve(&42) else { panic!("it is absent") };
    ours.invalidate(&42);
    settle(&here, &there);
    assert_eq!(permit.insert(1), Inserted::Superseded);
}

#[test]
#[should_panic = "a cache on a bus needs a name"]
fn a_cache_on_a_bus_needs_a_name() {
    let _ = Numbers::builder().build_on(&Bus::new(MemoryBroker::new()));
}

#[test]
fn a_cache_leaves_with_its_last_handle_and_the_threads_with_the_last_cache() {
    let broker = Arc::new(MemoryBroker::new());
    let (here, there) = (connected(MemoryBroker::clone(&broker)), connected(Arc::clone(&broker)));
    let (ours, plain) = (numbers(&here), numbers(&there).local());
    drop(numbers(&here));
    assert_eq!(here.stats().caches, 1);
    drop(there);
    ours.invalidate(&0);
    eventually("the local handle hears of it", || missing(&plain) == [0]);
    drop(plain);
    eventually("the threads let go of the broker", || Arc::strong_count(&broker) == 1);
}

#[test]
fn a_full_queue_tells_peers_to_clear() {
    let inner = MemoryBroker::new();
    let (broker, release) = Gated::new(&inner, Gate::Publishing);
    let there = connected(inner);
    let here = Bus::builder().queue_bytes(1_000).build(broker);
    let (ours, theirs) =
        (Cache::<u32, u32>::builder().name("numbers").build_on(&here), numbers(&there));
    (100..10_000).for_each(|key| _ = ours.invalidate(&key));
    assert!(!here.flush(ms(1)) && here.stats().queued < 100);
    assert_eq!(here.last_problem().unwrap().kind(), ProblemKind::Overflow);
    drop(release);
    settle(&here, &there);
    assert_eq!((theirs.len(), here.stats().queued, there.stats().gaps), (0, 0, 0));
}

#[test]
fn a_broker_that_fails_or_panics_is_tried_again() {
    struct Flaky(MemoryBroker, Mutex<u32>);

    impl Broker for Flaky {
        fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
            let mut calls = self.1.lock().unwrap_or_else(|poison| poison.into_inner());
            *calls += 1;
            match *calls {
                1 => Err("not yet".into()),
                2 => panic!("nor yet"),
                _ => self.0.publish(messages),
            }
        }

        fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
            self.0.listen(inbox)
        }
    }

    let broker = MemoryBroker::new();
    let (here, there) = (connected(Flaky(broker.clone(), Mutex::new(0))), connected(broker));
    let (ours, theirs) = (numbers(&here), numbers(&there));
    ours.invalidate(&0);
    settle(&here, &there);
    assert_eq!((missing(&theirs), here.stats().failures), (vec![0], 2));
}

#[tokio::test]
async fn a_task_waits_for_the_broker_without_blocking_its_thread() {
    let (broker, open) = Gated::new(&MemoryBroker::new(), Gate::Publishing);
    let bus = Bus::new(broker);
    assert!(bus.wait_until_connected_async(std::time::Duration::MAX).await);
    numbers(&bus).invalidate(&1);
    assert!(!bus.flush_async(ms(1)).await);
    let (is_flushed, _) = tokio::join!(biased; bus.flush_async(PATIENCE), async { open.send(()) });
    assert!(is_flushed && bus.stats().published == 1);
}

#[test]
fn a_loading_cache_hears_of_changes_during_its_loads_and_publishes_only_its_own_writes() {
    let (here, there) = crate::two_buses();
    let peer = secondhand::Cache::<u32, u32>::builder().name("numbers").build_on(&there);
    peer.local().insert(1, 0);
    peer.local().insert(9, 0);
    let (for_loader, receiver) = (peer.clone(), here.clone());
    let load = move |_| {
        for_loader.invalidate(&2);
        for_loader.invalidate(&3);
        crate::support::eventually("both have arrived", || receiver.stats().received == 2);
        Ok::<_, ()>([1, 2, 3].map(|key| (key, key)))
    };
    let cache =
        secondhand::Cache::<u32, u32>::builder().name("numbers").bulk_loader(load).build_on(&here);
    assert!(cache.get_many(&[1, 2]).iter().all(Result::is_ok));
    assert_eq!(cache.cache().get_many(&[1, 2, 3]), [Some(1), None, None]);

    cache
        .cache()
        .compute_returning(&9, secondhand::Options::new(), |_| (secondhand::Op::Insert(9), ()));
    crate::support::eventually("the write has arrived", || !peer.contains_key(&9));
    assert!(peer.contains_key(&1));
}
