//! Values that may have missed a message.

use std::sync::mpsc::Sender;
use std::time::Duration;

use secondhand::bus::{Broker, Bus, MemoryBroker};
use secondhand::{
    Builder, Cache, Fetched, Inserted, Lookup, ManualClock, Op, Options, Permit, Refresh,
    Refreshed, RemovalCause,
};

use crate::gated::{Gate, Gated, STALL_TIMEOUT};
use crate::support::{Log, eventually, manual, ms};
use crate::{PATIENCE, fill, settle};

type Numbers = Cache<u32, u32>;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3_600);

/// A node that subscribes only when the test lets it.
struct Node {
    broker: MemoryBroker,
    bus: Bus,
    clock: ManualClock,
    permits: Sender<()>,
}

impl Node {
    fn unsubscribed() -> Self {
        let broker = MemoryBroker::new();
        let (gated, permits) = Gated::new(&broker, Gate::Subscribing);
        Self { broker, bus: Bus::new(gated), clock: ManualClock::new(), permits }
    }

    fn subscribed() -> Self {
        let node = Self::unsubscribed();
        node.subscribe();
        node
    }

    fn cache(&self, configure: impl FnOnce(Builder<u32, u32>) -> Builder<u32, u32>) -> Numbers {
        configure(manual(&self.clock)).name("numbers").build_on(&self.bus)
    }

    fn subscribe(&self) {
        self.permits.send(()).unwrap();
        assert!(self.bus.wait_until_connected(PATIENCE));
    }

    fn lose_subscription(&self) {
        let failures = self.bus.stats().failures;
        self.broker.disconnect_all();
        eventually("the loss is reported", || self.bus.stats().failures > failures);
    }
}

fn permit(cache: &Numbers, key: u32) -> Permit<u32, u32> {
    let Lookup::Miss(permit) = cache.get_or_reserve(&key) else { panic!("it is absent") };
    permit
}

fn life(cache: &Numbers, key: u32) -> Option<Duration> {
    cache.get_with_ttl(&key).expect("it is fresh").1
}

fn without_source(cache: &Numbers, key: u32) -> Option<Fetched<u32>> {
    cache.fetch(&key, || Err::<Option<u32>, _>(())).ok()
}

#[test]
fn whatever_is_stored_without_a_subscription_is_fresh_for_the_stall_timeout() {
    let node = Node::unsubscribed();
    let cache = node.cache(|builder| builder.absence_ttl(HOUR));
    cache.insert(0, 0);
    cache.local().insert_with(1, 0, Options::new().ttl(HOUR).pinned());
    cache.get_or_insert_with(&2, || 0);
    cache.get_all_or_load([&3], |_| Ok::<_, ()>([(3, 0)])).unwrap();
    cache.compute(4, |_| Op::Insert(0));
    cache.update(&5, |_| Ok::<_, ()>(Op::Insert(0))).unwrap();
    cache.fetch(&6, || Ok::<_, ()>(None)).unwrap();
    cache.insert_with(7, 0, Options::new().ttl(SECOND));
    assert_eq!([0, 1, 2, 3, 4, 5].map(|key| life(&cache, key)), [Some(STALL_TIMEOUT); 6]);
    assert_eq!(life(&cache, 7), Some(SECOND));

    node.subscribe();
    cache.insert(8, 0);
    assert_eq!((cache.len(), life(&cache, 8)), (9, None));
    node.clock.advance(STALL_TIMEOUT);
    assert_eq!((Vec::from_iter(cache.keys()), without_source(&cache, 6)), (vec![8], None));
}

#[test]
fn the_time_counts_from_the_start_of_a_load_or_an_update() {
    let node = Node::unsubscribed();
    let cache = node.cache(|builder| builder);
    let (early, too_early) = (permit(&cache, 0), permit(&cache, 1));
    let updated = cache.update(&2, |_| {
        node.clock.advance(SECOND);
        node.subscribe();
        Ok::<_, ()>(Op::Insert(0))
    });
    assert!(updated.is_ok() && early.insert(0).is_stored());
    assert_eq!([life(&cache, 0), life(&cache, 2)], [Some(STALL_TIMEOUT - SECOND); 2]);
    node.clock.advance(STALL_TIMEOUT);
    too_early.insert(0);
    assert_eq!(cache.get(&1), None);
}

#[test]
fn nothing_that_is_derived_from_a_doubted_value_outlives_it() {
    let node = Node::unsubscribed();
    let cache = node.cache(|builder| builder.time_to_live(HOUR));
    fill(&cache);
    node.subscribe();
    node.clock.advance(SECOND);
    assert!(cache.set_ttl(&0, HOUR) && cache.set_ttl(&1, None));
    cache.compute(2, |old| Op::Insert(old.unwrap() + 1));
    cache.update(&3, |_| Ok::<_, ()>((Op::Insert(1), Options::new().ttl(HOUR)))).unwrap();
    assert!(cache.set_ttl(&3, HOUR));
    assert_eq!([0, 1, 2, 3].map(|key| life(&cache, key)), [Some(STALL_TIMEOUT - SECOND); 4]);
    cache.insert(4, 0);
    assert_eq!(life(&cache, 4), Some(HOUR));
}

#[test]
fn a_refresh_ends_the_doubt_only_if_it_began_with_a_subscription() {
    let node = Node::unsubscribed();
    let answer =
        |key: &u32, old: &u32| if *key == 0 { Refreshed::Keep } else { Refreshed::Value(*old) };
    let refresh = Refresh::after(SECOND, answer).min_hits(0);
    let cache = node.cache(|builder| builder.time_to_live(HOUR).refresh(refresh));
    cache.local().extend([(0, 0), (1, 1)]);
    let lives_after_refresh = |expected| {
        node.clock.advance(SECOND);
        eventually("both are refreshed", || {
            cache.run_pending_tasks();
            [life(&cache, 0), life(&cache, 1)] == [Some(expected); 2]
        });
    };
    lives_after_refresh(STALL_TIMEOUT);
    node.subscribe();
    lives_after_refresh(HOUR);
    assert!(cache.set_ttl(&0, 2 * HOUR) && life(&cache, 0) == Some(2 * HOUR));
}

#[test]
fn a_doubted_value_becomes_stale_if_the_cache_keeps_stale_values() {
    let node = Node::unsubscribed();
    let cache = node.cache(|builder| builder.stale_on_error(HOUR));
    cache.insert(0, 5);
    node.clock.advance(STALL_TIMEOUT);
    assert_eq!((cache.get(&0), without_source(&cache, 0)), (None, Some(Fetched::Stale(5))));
}

#[test]
fn a_lost_subscription_removes_every_value_and_the_next_what_was_stored_meanwhile() {
    let (node, log) = (Node::subscribed(), Log::new());
    let cache = node.cache(|builder| builder.on_removal(log.listener()));
    cache.local().insert(0, 0);
    let before = permit(&cache, 1);
    node.lose_subscription();
    assert!(!node.bus.is_connected() && cache.is_empty());
    assert_eq!(
        (before.insert(1), log.take()),
        (Inserted::Superseded, vec![(0, 0, RemovalCause::Remote)])
    );

    fill(&cache);
    let meanwhile = permit(&cache, 42);
    node.subscribe();
    assert_eq!((cache.len(), meanwhile.insert(1)), (0, Inserted::Superseded));
}

#[test]
fn a_gap_makes_values_stale_once_if_the_cache_keeps_stale_values() {
    let gaps: [fn(&Node); 3] = [
        |node| {
            node.lose_subscription();
            node.subscribe();
        },
        |node| node.broker.publish(&[r#"{"v":2}"#.to_owned()]).unwrap(),
        |node| {
            let numbered =
                |seq| format!(r#"{{"v":1,"cache":"numbers","keys":[],"sender":"a","seq":{seq}}}"#);
            node.broker
                .publish(&[
                    numbered(node.bus.stats().gaps * 9),
                    numbered(node.bus.stats().gaps * 9 + 2),
                ])
                .unwrap();
        },
    ];
    for gap in gaps {
        let (node, log) = (Node::subscribed(), Log::new());
        let cache = node.cache(|builder| {
            builder.stale_on_error(HOUR).absence_ttl(HOUR).on_removal(log.listener())
        });
        let gap = || {
            gap(&node);
            settle(&node.bus, &node.bus);
        };
        cache.local().insert(0, 5);
        cache.local().insert_with(1, 6, Options::new().pinned());
        cache.fetch(&2, || Ok::<_, ()>(None)).unwrap();
        gap();
        node.clock.advance(HOUR - ms(1));
        let overlapping = permit(&cache, 0);
        gap();
        assert_eq!(overlapping.insert(9), Inserted::Superseded);
        let answers = [0, 1, 2].map(|key| without_source(&cache, key));
        assert_eq!(answers, [Some(Fetched::Stale(5)), Some(Fetched::Stale(6)), None]);
        assert_eq!((cache.get(&0), log.len()), (None, 0));

        node.clock.advance(ms(1));
        cache.run_pending_tasks();
        assert_eq!((cache.len(), log.len()), (0, 2));
    }
}

#[test]
fn a_key_that_is_named_after_a_gap_loses_its_stale_value_too() {
    let node = Node::subscribed();
    let cache = node.cache(|builder| builder.stale_on_error(HOUR));
    fill(&cache);
    let numbered =
        |seq| format!(r#"{{"v":1,"cache":"numbers","keys":[{seq}],"sender":"a","seq":{seq}}}"#);
    node.broker.publish(&[numbered(1), numbered(3)]).unwrap();
    settle(&node.bus, &node.bus);
    assert_eq!(
        [1, 2, 3].map(|key| without_source(&cache, key)),
        [None, Some(Fetched::Stale(2)), None]
    );
}

#[cfg(feature = "serde")]
mod restores {
    use super::*;
    use crate::support::Exact;

    /// Restores keys 0 to 9, which were saved `age` ago with an hour to live. Returns the counts of stored, skipped and
    /// doubted entries.
    fn restore(
        node: &Node,
        age: Duration,
        configure: fn(Builder<u32, u32>) -> Builder<u32, u32>,
    ) -> (Numbers, [usize; 3]) {
        let exact = |builder: Builder<u32, u32>| builder.clock(Exact(node.clock.clone()));
        let old = exact(manual(&node.clock)).name("numbers").time_to_live(HOUR).build();
        fill(&old);
        let mut snapshot = Vec::new();
        old.save(&mut snapshot).unwrap();
        node.clock.advance(age);
        let cache = node.cache(|builder| configure(exact(builder)));
        let restored = cache.restore(&snapshot[..]).unwrap();
        (cache, [restored.stored, restored.skipped, restored.doubted])
    }

    #[test]
    fn a_restored_entry_is_fresh_for_the_stall_timeout_from_the_save() {
        for subscribes_first in [false, true] {
            let node = if subscribes_first { Node::subscribed() } else { Node::unsubscribed() };
            let (cache, counts) = restore(&node, SECOND, |builder| builder);
            if !subscribes_first {
                node.subscribe();
            }
            assert!(cache.set_ttl(&0, HOUR));
            assert_eq!((counts, life(&cache, 0)), ([10, 0, 10], Some(STALL_TIMEOUT - SECOND)));
            assert_eq!(node.bus.stats().queued + node.bus.stats().published, 0);
        }
    }

    #[test]
    fn an_older_snapshot_gives_stale_values_or_none() {
        let node = Node::subscribed();
        let age = STALL_TIMEOUT + SECOND;
        assert_eq!(restore(&node, age, |builder| builder).1, [0, 10, 10]);
        assert_eq!(restore(&node, age, |builder| builder.stale_on_error(SECOND)).1, [0, 10, 10]);

        let (cache, counts) = restore(&node, age, |builder| builder.stale_on_error(3 * SECOND));
        node.clock.advance(2 * SECOND - ms(1));
        assert_eq!(
            (counts, cache.get(&3), without_source(&cache, 3)),
            ([10, 0, 10], None, Some(Fetched::Stale(3)))
        );
        node.clock.advance(ms(1));
        assert_eq!(without_source(&cache, 3), None);
    }

    #[test]
    fn an_entry_that_expired_on_disk_has_been_stale_since_it_came_into_doubt() {
        let node = Node::subscribed();
        let (cache, counts) = restore(&node, 2 * HOUR, |builder| builder.stale_on_error(2 * HOUR));
        node.clock.advance(STALL_TIMEOUT - ms(1));
        assert_eq!((counts, without_source(&cache, 3)), ([10, 0, 10], Some(Fetched::Stale(3))));
        node.clock.advance(ms(1));
        assert_eq!(without_source(&cache, 3), None);
    }

    #[test]
    fn what_a_gap_made_stale_is_restored_as_stale_until_a_peer_changes_it() {
        for is_trusted in [false, true] {
            let node = Node::subscribed();
            let old = node.cache(|builder| builder.stale_on_error(HOUR));
            fill(&old);
            node.lose_subscription();
            let mut snapshot = Vec::new();
            assert_eq!(old.save(&mut snapshot).unwrap(), 10);
            drop(old);

            node.subscribe();
            let cache = node.cache(|builder| match is_trusted {
                true => builder.stale_on_error(HOUR).trust_snapshots(),
                false => builder.stale_on_error(HOUR),
            });
            let restored = cache.restore(&snapshot[..]).unwrap();
            assert_eq!((restored.stored, restored.doubted), (10, if is_trusted { 0 } else { 10 }));
            assert_eq!((cache.get(&3), without_source(&cache, 3)), (None, Some(Fetched::Stale(3))));

            let peers_bus = Bus::new(node.broker.clone());
            let peer: Numbers = Cache::builder().name("numbers").build_on(&peers_bus);
            peer.invalidate(&3);
            eventually("the stale value is gone", || without_source(&cache, 3).is_none());
            assert_eq!(without_source(&cache, 4), Some(Fetched::Stale(4)));
        }
    }

    #[test]
    fn a_trusted_snapshot_keeps_its_lives() {
        let node = Node::unsubscribed();
        let (cache, counts) = restore(&node, 60 * SECOND, Builder::trust_snapshots);
        node.subscribe();
        assert_eq!((counts, life(&cache, 0)), ([10, 0, 0], Some(HOUR - 60 * SECOND)));
    }
}

#[test]
fn a_listener_may_store_again_what_a_gap_has_removed() {
    let node = Node::subscribed();
    let cache = std::sync::Arc::new_cyclic(|weak: &std::sync::Weak<Numbers>| {
        let weak = weak.clone();
        let refill =
            move |key: &u32, _: &u32, _| _ = weak.upgrade().unwrap().get_or_insert_with(key, || 99);
        node.cache(|builder| builder.on_removal(refill))
    });
    fill(&cache);
    node.lose_subscription();
    assert_eq!(
        (Vec::from_iter(cache.values()), life(&cache, 3)),
        (vec![99; 10], Some(STALL_TIMEOUT))
    );
}
