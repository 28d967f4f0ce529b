//! What is published, and what a cache does on receiving it.

use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};

use secondhand::bus::{
    Broker, BrokerError, Bus, Inbox, Link, LinkedCache, MemoryBroker, ProblemKind,
};
use secondhand::{Cache, Fetched, Inserted, Lookup, ManualClock, Op, RemovalCause};

use crate::support::{Log, eventually, manual, ms};
use crate::{PATIENCE, connected, fill, missing, numbers, settle, two_buses};

#[test]
fn each_explicit_removal_is_published_held_or_not() {
    let (here, there) = two_buses();
    let (ours, theirs) = (numbers(&here), numbers(&there));
    (2..5).for_each(|key| _ = Cache::invalidate(&ours, &key));
    assert!(ours.invalidate(&0) && !ours.invalidate(&2));
    assert_eq!(
        (ours.remove(&1), ours.remove_if(&3, |_, _| false), ours.remove_if(&9, |_, _| false)),
        (Some(1), None, None)
    );
    ours.compute(4, |_| Op::Remove);
    ours.compute(9, |_| Op::Keep);
    ours.retain(|key, _| *key != 5);
    ours.invalidate_keys(|key| *key == 6);
    for (key, op) in [(7, Op::Remove), (8, Op::Keep), (9, Op::Insert(1))] {
        ours.update(&key, |_| Ok::<_, ()>(op)).unwrap();
    }
    settle(&here, &there);
    assert_eq!(missing(&theirs), [0, 1, 2, 3, 4, 5, 6, 7]);
}

#[test]
fn a_peers_removal_or_clear_ends_a_stale_window_and_a_cached_absence() {
    let changes: [fn(&LinkedCache<u32, u32>); 2] =
        [|cache| _ = [0, 1].map(|key| cache.invalidate(&key)), LinkedCache::clear];
    let (here, there) = two_buses();
    for change in changes {
        let (clock, log) = (ManualClock::new(), Log::new());
        let ours =
            Cache::builder().name("numbers").build_on_with(&here, Link::new().publish_clears());
        let builder = manual(&clock).time_to_live(ms(1)).stale_on_error(ms(99)).absence_ttl(ms(99));
        let theirs = builder.on_removal(log.listener()).name("numbers").build_on(&there);
        let answers = || [0u32, 1].map(|key| theirs.fetch(&key, || Err::<Option<u32>, _>(())).ok());
        theirs.insert(0, 5);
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
    theirs.insert(0, 0);
    let ours = numbers(&here);
    ours.invalidate(&0);
    assert_eq!(causes.recv().await, Some(RemovalCause::Remote));
}

#[test]
fn other_changes_are_published_only_on_request() {
    type Change = fn(&LinkedCache<u32, u32>, &ManualClock);
    let evict: Change = |cache, _| _ = cache.evict(1);
    let expire: Change = |cache, clock| {
        cache.set_ttl(&0, ms(1));
        clock.advance(ms(1));
        cache.run_pending_tasks();
    };
    let write: Change = |cache, _| {
        cache.insert(0, 1);
        cache.insert_if_absent(1, 1);
        cache.compute(2, |_| Op::Insert(1));
    };
    let cases: [(Change, Link<u32>, usize); 6] = [
        (evict, Link::new().publish_evictions(), 1),
        (evict, Link::new().publish_all_removals(), 1),
        (expire, Link::new().publish_expiries(), 1),
        (expire, Link::new().publish_all_removals(), 1),
        (write, Link::new().publish_writes(), 2),
        (|cache, _| cache.clear(), Link::new().publish_clears(), 10),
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
    let link = Link::new().publish_all_removals().publish_clears();
    let ours = Cache::<u32, u32>::builder().name("numbers").build_on_with(&here, link.clone());
    let theirs = manual(&clock)
        .name("numbers")
        .record_stats()
        .on_removal(log.listener())
        .build_on_with(&there, link);
    (0..3).for_each(|key| _ = theirs.insert(key, key));
    theirs.set_ttl(&1, ms(1));
    clock.advance(ms(1));
    for change in [
        |cache: &LinkedCache<_, _>| _ = cache.invalidate(&0),
        |cache: &LinkedCache<_, _>| _ = cache.invalidate(&1),
        LinkedCache::clear,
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
    let (broker, release) = Gated::new();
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
fn an_unnamed_cache_is_named_after_its_call_site() {
    let (here, there) = two_buses();
    let [ours, theirs] = [&here, &there].map(|bus| Cache::<u32, u32>::builder().build_on(bus));
    let other = Cache::builder().build_on(&there);
    [&theirs, &other].into_iter().for_each(|cache| fill(cache));
    ours.invalidate(&0);
    settle(&here, &there);
    assert_eq!((missing(&theirs), missing(&other)), (vec![0], vec![]));
    assert!(ours.name().unwrap().starts_with(file!()));
}

#[test]
fn a_cache_leaves_with_its_last_handle_and_the_threads_with_the_last_cache() {
    let broker = Arc::new(MemoryBroker::new());
    let (here, there) = (connected(MemoryBroker::clone(&broker)), connected(Arc::clone(&broker)));
    let (ours, plain) = (numbers(&here), Cache::clone(&numbers(&there)));
    drop(numbers(&here));
    assert_eq!(here.stats().caches, 1);
    drop(there);
    ours.invalidate(&0);
    eventually("the plain handle hears of it", || missing(&plain) == [0]);
    drop(plain);
    eventually("the threads let go of the broker", || Arc::strong_count(&broker) == 1);
}

#[test]
fn a_full_queue_tells_peers_to_clear() {
    let (broker, release) = Gated::new();
    let there = connected(broker.inner.clone());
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

#[test]
fn a_lost_subscription_clears_and_so_does_the_next() {
    let (broker, release) = Gated::new();
    let (inner, bus) = (broker.inner.clone(), Bus::new(Gated { gates_listening: true, ..broker }));
    let cache = numbers(&bus);
    release.send(()).unwrap();
    assert!(bus.wait_until_connected(PATIENCE) && cache.is_empty());

    fill(&cache);
    inner.disconnect_all();
    eventually("the loss is reported", || bus.stats().failures == 1);
    assert!(!bus.is_connected() && cache.is_empty());

    fill(&cache);
    let Lookup::Miss(permit) = cache.get_or_reserve(&42) else { panic!("it is absent") };
    drop(release);
    assert!(bus.wait_until_connected(PATIENCE) && cache.is_empty());
    assert_eq!((permit.insert(1), bus.stats().connections), (Inserted::Superseded, 2));
}

/// Holds up each call of one of its methods until its channel has a message, or is closed.
struct Gated {
    inner: MemoryBroker,
    gate: Mutex<Receiver<()>>,
    gates_listening: bool,
}

impl Gated {
    fn new() -> (Self, mpsc::Sender<()>) {
        let (release, gate) = mpsc::channel();
        (
            Self { inner: MemoryBroker::new(), gate: Mutex::new(gate), gates_listening: false },
            release,
        )
    }

    fn pass(&self, is_listening: bool) {
        if is_listening == self.gates_listening {
            let _ = self.gate.lock().unwrap().recv();
        }
    }
}

impl Broker for Gated {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        self.pass(false);
        self.inner.publish(messages)
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        self.pass(true);
        self.inner.listen(inbox)
    }
}

#[tokio::test]
async fn a_task_waits_for_the_broker_without_blocking_its_thread() {
    struct Gated(MemoryBroker, Mutex<Receiver<()>>);

    impl Broker for Gated {
        fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
            self.1.lock().unwrap().recv()?;
            self.0.publish(messages)
        }

        fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
            self.0.listen(inbox)
        }
    }

    let (open, gate) = mpsc::channel();
    let bus = Bus::new(Gated(MemoryBroker::new(), Mutex::new(gate)));
    assert!(bus.wait_until_connected_async(std::time::Duration::MAX).await);
    numbers(&bus).invalidate(&1);
    assert!(!bus.flush_async(ms(1)).await);
    let (is_flushed, _) = tokio::join!(biased; bus.flush_async(PATIENCE), async { open.send(()) });
    assert!(is_flushed && bus.stats().published == 1);
}
