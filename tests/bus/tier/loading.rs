//! What a miss finds in the tier.

use std::time::Duration;

use secondhand::{Answer, Cache, ManualClock, Op, Options};

use super::{ABSENT, Database, Error, Node, entry, rows, tier};
use crate::server::Server;
use crate::support::eventually;

const HOUR: Duration = Duration::from_secs(3_600);

#[test]
fn a_second_process_loads_nothing_and_a_local_hit_asks_nothing() {
    let (server, database) = (Server::start(&[]), Database::default());
    let (first, second) = (database.node(&server), database.node(&server));
    database.set(5);
    assert_eq!((first.get(1), second.get(1), database.loads()), (Some(5), Some(5), 1));
    let before = second.tier.stats();
    assert_eq!((before.hits, before.leases, first.tier.stats().stores), (1, 0, 1));
    assert_eq!(second.get(1), Some(5));
    assert_eq!(second.tier.stats(), before);
}

#[test]
fn many_keys_take_a_round_trip_for_each_512() {
    let (server, database) = (Server::start(&[]), Database::default());
    let (first, second) = (database.node(&server), database.node(&server));
    let keys = Vec::from_iter(0..2_000);
    assert!(first.rows.get_many(&keys).iter().all(Result::is_ok));
    first.flush();
    let before = second.tier.stats().round_trips;
    assert!(second.rows.get_many(&keys).iter().all(Result::is_ok));
    assert_eq!((second.tier.stats().round_trips - before, database.loads()), (4, 2_000));
}

#[test]
fn the_values_of_one_call_of_the_loader_go_to_redis_together() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    // The worker also wakes once a second by itself, and then sends what it finds.
    let mut keys = 0..;
    eventually("a batch takes one round trip each way", || {
        let before = node.tier.stats().round_trips;
        node.rows.get_many(&Vec::from_iter(keys.by_ref().take(256)));
        node.flush();
        node.tier.stats().round_trips == before + 2
    });
}

#[test]
fn absences_carry_over_only_if_they_are_cached() {
    let (server, database) = (Server::start(&[]), Database::default());
    for (key, builder, loads) in [(ABSENT, rows().absence_ttl(HOUR), 1), (ABSENT + 1, rows(), 3)] {
        for _ in 0..2 {
            assert_eq!(database.node_on(tier(&server), builder.clone()).get(key), None);
        }
        assert_eq!(database.loads(), loads);
    }
}

/// Makes the value of a key older by Redis's clock.
fn age(server: &Server, key: u32, by: Duration) {
    let head = server.cli(&["HGET", &entry(key), "head1"]);
    let mut words = Vec::from_iter(head.split(' ').map(str::to_owned));
    for time in &mut words[3..6] {
        *time = (time.parse::<u128>().unwrap() - by.as_millis()).to_string();
    }
    server.cli(&["HSET", &entry(key), "head1", &(words[..6].join(" ") + " ")]);
}

fn minutes_left(answer: &Answer<u32>) -> u64 {
    answer.time_left().unwrap().as_secs().div_ceil(60)
}

#[test]
fn a_value_keeps_the_rest_of_its_life_and_no_more_than_its_reader_allows() {
    let (server, database) = (Server::start(&[]), Database::default());
    let living = |life| database.node_on(tier(&server), rows().time_to_live(life));
    living(HOUR).get(1);
    age(&server, 1, HOUR / 3);
    for (life, left, loads) in
        [(HOUR, 40, 1), (2 * HOUR, 40, 1), (HOUR / 2, 10, 1), (HOUR / 4, 15, 2)]
    {
        assert_eq!(
            (minutes_left(&living(life).rows.get(&1).unwrap()), database.loads()),
            (left, loads)
        );
    }
}

#[test]
fn the_loaders_options_carry_over() {
    let server = Server::start(&[]);
    let options = Options::new().ttl(2 * HOUR).weight(7).pinned().tag("own");
    let [first, second] = [1, 2].map(|value| {
        let tier = tier(&server);
        let builder = rows().time_to_live(HOUR).allow_tags().loader(move |_| Ok((value, options)));
        Node { rows: builder.build_shared(&tier), tier }
    });
    first.get(1);
    let answer = second.rows.get(&1).unwrap();
    assert_eq!((answer.value(), minutes_left(&answer)), (Some(&1), 120));
    let cache = second.rows.cache();
    assert_eq!((cache.get_ref(&1).unwrap().weight(), cache.evict(1)), (7, 0));
    assert_eq!(cache.invalidate_tag("own"), 1);
    assert_eq!(second.get(1), Some(2));
}

#[test]
fn a_fleet_refreshes_a_key_once() {
    let (server, database, clock) = (Server::start(&[]), Database::default(), ManualClock::new());
    let nodes = [(); 3].map(|()| {
        let tier = tier(&server);
        let builder = database.attach(rows().time_to_live(HOUR).clock(clock.clone()));
        Node { rows: builder.refresh_before_expiry(0.5).build_shared(&tier), tier }
    });
    for value in 1..3 {
        nodes.iter().for_each(|node| _ = (node.get(1), node.get(1)));
        database.set(value);
        age(&server, 1, HOUR * 3 / 4);
        clock.advance(HOUR * 3 / 4);
        eventually("all have the new value", || {
            nodes.iter().all(|node| node.rows.cache().get(&1) == Some(value))
        });
        assert_eq!(database.loads(), value + 1);
    }
}

#[test]
fn a_stale_value_covers_a_failed_load_and_is_not_shared() {
    let (server, database, clock) = (Server::start(&[]), Database::default(), ManualClock::new());
    let node = database.node_on(
        tier(&server),
        rows().time_to_live(HOUR).stale_on_error(HOUR).clock(clock.clone()),
    );
    node.get(1);
    age(&server, 1, HOUR);
    clock.advance(HOUR * 3 / 2);
    database.set(1);
    assert_eq!(database.slow_load(&node, 1).end(Err("down")), Some(0));
    assert_eq!(database.node(&server).get(1), Some(1));
}

#[tokio::test]
async fn a_crowd_of_tasks_shares_lookups_and_a_blocking_caller_needs_no_turn_of_the_runtime() {
    let server = Server::start(&[]);
    let tier = tier(&server);
    let load = |keys: Vec<u32>| async { Ok::<_, Error>(keys.into_iter().map(|key| (key, key))) };
    let spawn = |task| drop(tokio::spawn(task));
    let cache = rows().bulk_loader_async(spawn, load).build_shared(&tier);
    let ask = |key| {
        let cache = cache.clone();
        async move { cache.get_async(&key).await.unwrap().into_value() == Some(key) }
    };
    assert!(cache.get_many_async(&Vec::from_iter(0..1_000)).await.iter().all(Result::is_ok));
    assert!(tier.flush_async(crate::PATIENCE).await);
    cache.cache().local().clear();
    let before = tier.stats().round_trips;
    let crowd = tokio::task::JoinSet::from_iter((0..1_000).map(ask));
    assert!(crowd.join_all().await.into_iter().all(|is_right| is_right));
    assert!(
        tier.stats().round_trips - before < 50 && tier.stats().hits == 1_000,
        "{:?}",
        tier.stats()
    );

    let blocking = rows().loader(|_| Err::<u32, _>("it is in the tier")).build_shared(&tier);
    assert!((0..1_000).all(|key| blocking.get(&key).is_ok()));
}

#[test]
fn a_loader_may_ask_for_another_key_although_only_one_may_run() {
    let server = Server::start(&[]);
    let tier = tier(&server);
    let own = std::sync::Arc::new(std::sync::Mutex::new(None::<super::Rows>));
    let theirs = std::sync::Arc::clone(&own);
    let load = move |key: u32| {
        let cache = theirs.lock().unwrap().clone().unwrap();
        Ok(key
            .checked_sub(1)
            .map_or(0, |below| cache.get(&below).unwrap().into_value().unwrap() + key))
    };
    let sums =
        Cache::builder().name("sums").loader(load).max_concurrent_loads(1).build_shared(&tier);
    *own.lock().unwrap() = Some(sums.clone());
    assert_eq!(sums.get(&4).unwrap().into_value(), Some(10));
    assert_eq!(pollster::block_on(sums.get_async(&8)).unwrap().into_value(), Some(36));
    own.lock().unwrap().take();
}

fn ms_left_in_redis(server: &Server, key: u32) -> u128 {
    server.cli(&["PTTL", &entry(key)]).parse().unwrap()
}

#[test]
fn jitter_and_a_time_to_idle_apply_in_redis() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node_on(tier(&server), rows().time_to_live(HOUR).ttl_jitter(0.9));
    let is_early = |key: &u32| {
        node.get(*key).is_some() && ms_left_in_redis(&server, *key) < HOUR.as_millis() / 2
    };
    assert!((1..60).contains(&(0..60).filter(is_early).count()));
    database.node_on(tier(&server), rows().time_to_idle(HOUR)).get(100);
    assert!(ms_left_in_redis(&server, 100) <= HOUR.as_millis());
}

#[test]
fn a_life_that_counts_down_to_a_time_in_the_value_is_not_aged_twice() {
    let (server, database) = (Server::start(&[]), Database::default());
    let with_left =
        |left| database.node_on(tier(&server), rows().expire_after(move |_, _| Some(left)));
    with_left(HOUR).get(1);
    age(&server, 1, HOUR * 2 / 3);
    assert_eq!(
        (minutes_left(&with_left(HOUR / 3).rows.get(&1).unwrap()), database.loads()),
        (20, 1)
    );
}

#[test]
fn a_row_that_a_refresh_finds_deleted_leaves_redis_too() {
    let (server, clock) = (Server::start(&[]), ManualClock::new());
    let tier = tier(&server);
    let row = std::sync::Mutex::new(Some(5));
    let builder = rows()
        .time_to_live(HOUR)
        .clock(clock.clone())
        .loader(move |_| Ok(row.lock().unwrap().take()));
    let node = Node { rows: builder.refresh_before_expiry(0.5).build_shared(&tier), tier };
    assert_eq!((node.get(1), node.get(1)), (Some(5), Some(5)));
    age(&server, 1, HOUR * 3 / 4);
    clock.advance(HOUR * 3 / 4);
    eventually("the refresh removes it", || !node.has(1));
    assert_eq!(node.get(1), None);
}

#[test]
fn a_listener_that_hears_of_a_refresh_may_ask_for_a_key_of_the_same_lookup() {
    use std::sync::{Arc, Mutex};

    let (server, clock) = (Server::start(&[]), ManualClock::new());
    let (held, own) = (
        Arc::new(Mutex::new(None::<Vec<secondhand::Task>>)),
        Arc::new(Mutex::new(None::<super::Rows>)),
    );
    let (for_spawner, for_listener) = (Arc::clone(&held), Arc::clone(&own));
    let spawn = move |task| match &mut *for_spawner.lock().unwrap() {
        Some(held) => held.push(task),
        None => secondhand::spawn_thread(task),
    };
    let ask = move |_: &u32, _: &u32, _| {
        let cache = for_listener.lock().unwrap().take();
        cache.inspect(|cache| _ = cache.get(&2));
    };
    let builder = rows().time_to_live(HOUR).clock(clock.clone()).on_removal(ask);
    let tier = tier(&server);
    let cache = builder
        .loader_async(spawn, |key| async move { Ok(key) })
        .refresh_before_expiry(0.5)
        .build_shared(&tier);
    assert!(cache.get(&1).is_ok() && cache.get(&1).is_ok() && tier.flush(crate::PATIENCE));
    (*own.lock().unwrap(), *held.lock().unwrap()) = (Some(cache.clone()), Some(Vec::new()));
    // Redis's copy stays young, as if a peer had just refreshed it.
    clock.advance(HOUR * 3 / 4);
    eventually("the refresh is queued", || {
        held.lock().unwrap().as_ref().is_some_and(|held| !held.is_empty())
    });
    let mut caller = Box::pin(cache.get_async(&2));
    assert!(crate::support::poll_once(caller.as_mut()).is_pending());
    let tasks = held.lock().unwrap().take().unwrap();
    tasks.into_iter().for_each(secondhand::spawn_thread);
    eventually("it is answered", || crate::support::poll_once(caller.as_mut()).is_ready());
    eventually("the listener has run", || own.lock().unwrap().is_none());
}

#[test]
fn a_refreshed_value_is_shared_with_the_tags_and_the_life_that_it_keeps() {
    let (server, database, clock) = (Server::start(&[]), Database::default(), ManualClock::new());
    let (tier, builder) =
        (tier(&server), database.attach(rows().allow_tags().clock(clock.clone())));
    let node = Node { rows: builder.refresh_before_expiry(0.5).build_shared(&tier), tier };
    node.rows.cache().insert_with(1, 9, Options::new().tag("own").ttl(HOUR));
    node.get(1);
    clock.advance(HOUR * 3 / 4);
    eventually("it is refreshed", || node.get(1) == Some(0));
    let peer = database.node_on(super::tier(&server), rows().allow_tags());
    assert!(peer.rows.get(&1).unwrap().time_left().is_some() && database.loads() == 1);

    database.set(1);
    assert_eq!(node.rows.cache().invalidate_tag("own"), 1);
    assert_eq!(node.get(1), Some(1));
}

#[test]
fn a_life_that_the_rules_chose_is_not_the_entrys_own_in_a_process_that_read_it() {
    let (server, database, clock) = (Server::start(&[]), Database::default(), ManualClock::new());
    for _ in ["the one that loads", "one that reads"] {
        let node = database.node_on(tier(&server), rows().time_to_live(HOUR).clock(clock.clone()));
        node.get(1);
        clock.advance(HOUR / 2);
        node.rows.cache().local().compute(1, |_| Op::Insert(5));
        assert_eq!(node.rows.cache().get_with_ttl(&1), Some((5, Some(HOUR))));
    }
    assert_eq!(database.loads(), 1);
}

#[test]
fn a_load_that_ends_during_an_update_is_not_shared_although_that_fails() {
    for is_load_first in [false, true] {
        let (server, database) = (Server::start(&[]), Database::default());
        let node = database.node(&server);
        let load = is_load_first.then(|| database.slow_load(&node, 1));
        let failed = node.rows.cache().update(&1, |_| {
            load.map_or_else(|| node.ask(1).join().unwrap(), |load| load.end(Ok(())));
            database.set(1);
            Err::<Op<u32>, _>("the row has changed, but its answer was lost")
        });
        node.flush();
        assert_eq!((failed.is_err(), node.get(1)), (true, Some(1)));
    }
}
