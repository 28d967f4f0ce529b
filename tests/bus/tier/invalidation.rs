//! No stale write, and no stale read.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use secondhand::bus::{Bus, RedisBroker};
use secondhand::{Cache, Op, Options, Ref, RemovalCause};

use super::{
    ABSENT, Database, Node, Rows, STATE, broker, connected, entry, patient, rows, tagged_rows, tier,
};
use crate::PATIENCE;
use crate::server::Server;
use crate::support::{eventually, ms};

type Change = fn(&Cache<u32, u32>);

/// Each is published, and covers the key 1.
const CHANGES: [(&str, Change); 11] = [
    ("invalidate", |cache| _ = cache.invalidate(&1)),
    ("remove", |cache| _ = cache.remove(&1)),
    ("insert", |cache| _ = cache.insert_with(1, 1, Options::new().ttl(Duration::ZERO))),
    ("compute", |cache| _ = cache.compute(1, |_| Op::Remove)),
    ("compute_returning", |cache| {
        _ = cache.compute_returning(&1, Options::new(), |_| (Op::Remove, ()))
    }),
    ("update", |cache| _ = cache.update(&1, |_| Ok::<_, ()>(Op::Remove))),
    ("set_ttl", |cache| _ = cache.set_ttl(&1, Duration::ZERO)),
    ("Ref::set_ttl", |cache| match cache.get_ref(&1) {
        Some(entry) => _ = Ref::set_ttl(&entry, Duration::ZERO),
        None => _ = cache.invalidate(&1),
    }),
    ("tag", |cache| _ = cache.invalidate_tag(1)),
    ("retain", |cache| cache.retain(|key, _| *key != 1)),
    ("clear", Cache::clear),
];

#[test]
fn a_load_that_began_before_a_confirmed_change_leaves_nothing_in_redis() {
    let server = Server::start(&[]);
    for (name, change) in CHANGES {
        let database = Database::default();
        server.cli(&["FLUSHALL"]);
        let (loader, writer) = (database.node(&server), database.node(&server));
        let load = database.slow_load(&loader, 1);
        database.set(1);
        change(writer.rows.cache());
        writer.flush();
        assert_eq!(load.end(Ok(())), Some(0));
        loader.flush();
        assert_eq!((loader.tier.stats().refused, writer.get(1)), (1, Some(1)), "{name}");
        eventually("the local copy goes", || loader.get(1) == Some(1));
    }
}

/// Its listener asks for the key as soon as that has gone, which is before any later step of the change.
fn eager_node(database: &Database, server: &Server) -> (Node, Arc<Mutex<Option<Rows>>>) {
    let own = Arc::new(Mutex::new(None::<Rows>));
    let theirs = Arc::clone(&own);
    let reload = move |key: &u32, _: &u32, _: RemovalCause| {
        let cache = theirs.lock().unwrap().take();
        cache.inspect(|cache| _ = cache.get(key));
    };
    let node = database.node_on(tier(server), tagged_rows().on_removal(reload));
    node.get(1);
    *own.lock().unwrap() = Some(node.rows.clone());
    (node, own)
}

#[test]
fn neither_the_writer_nor_a_peer_reloads_the_old_value() {
    let server = Server::start(&[]);
    for (name, change) in CHANGES {
        let database = Database::default();
        server.cli(&["FLUSHALL"]);
        let [(writer, unused), (peer, unheard)] = [(); 2].map(|()| eager_node(&database, &server));
        database.set(1);
        change(writer.rows.cache());
        assert_eq!(writer.get(1), Some(1), "{name}");
        eventually("the peer hears", || unheard.lock().unwrap().is_none());
        assert_eq!(peer.get(1), Some(1), "{name}");
        unused.lock().unwrap().take();
    }
}

#[test]
fn a_sender_that_knows_no_tier_reaches_it_through_the_receivers() {
    let server = Server::start(&[]);
    let by_cli = |fields: &str| {
        _ = server.cli(&["PUBLISH", "secondhand", &format!(r#"{{"v":1,"cache":"rows",{fields}}}"#)])
    };
    let bus = Bus::new(broker(&server));
    let plain = tagged_rows().build_on(&bus);
    let senders: [&dyn Fn(); 6] = [
        &|| by_cli(r#""keys":[1]"#),
        &|| by_cli(r#""keys":["1"]"#),
        &|| by_cli(r#""keys":[1],"tier":"1/7""#),
        &|| by_cli(r#""clear":true,"tags":[1]"#),
        &|| by_cli(r#""clear":true"#),
        &|| _ = plain.invalidate(&1),
    ];
    for (number, send) in senders.into_iter().enumerate() {
        let database = Database::default();
        server.cli(&["FLUSHALL"]);
        let (node, unheard) = eager_node(&database, &server);
        database.set(1);
        send();
        eventually("it hears", || unheard.lock().unwrap().is_none());
        assert_eq!((node.get(1), database.node(&server).get(1)), (Some(1), Some(1)), "{number}");
    }
}

#[test]
fn of_the_receivers_that_purge_only_the_first_tells_the_others() {
    let (server, database) = (Server::start(&[]), Database::default());
    let nodes = [(); 4].map(|()| database.node(&server));
    for (fields, echoes) in [(r#""keys":[1]"#, 1), (r#""clear":true,"tags":[1]"#, 2)] {
        nodes.iter().for_each(|node| _ = node.get(1));
        server.cli(&["PUBLISH", "secondhand", &format!(r#"{{"v":1,"cache":"rows",{fields}}}"#)]);
        eventually("all hear", || nodes.iter().all(|node| !node.has(1)));
        nodes.iter().for_each(Node::flush);
        assert_eq!(nodes.iter().map(|node| node.tier.bus().stats().published).sum::<u64>(), echoes);
        let heard = || nodes.iter().map(|node| node.tier.bus().stats().received).sum::<u64>();
        eventually("the echo arrives", || heard() == 7 * echoes);
    }
}

#[test]
fn a_tag_ends_its_values_and_the_absences_and_spares_the_rest() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node_on(tier(&server), tagged_rows().absence_ttl(PATIENCE));
    let keys = [1, 11, 2, ABSENT];
    let _ = keys.map(|key| node.get(key));
    let other = database.slow_load(&node, 3);
    database.set(1);
    node.rows.cache().invalidate_tag(1);
    node.flush();
    other.end(Ok(()));
    assert_eq!([1, 11, 2, 3].map(|key| node.reload(key)), [1, 1, 0, 0].map(Some));
    assert_eq!((node.reload(ABSENT), database.loads()), (None, 8));
}

#[test]
fn a_value_from_a_cache_without_tags_goes_with_any_tag_and_no_cache_with_tags_takes_it() {
    let (server, database) = (Server::start(&[]), Database::default());
    let [untagged, tagged] =
        [rows(), rows().allow_tags()].map(|builder| database.node_on(tier(&server), builder));
    untagged.get(1);
    database.set(1);
    assert_eq!((tagged.get(1), untagged.reload(1)), (Some(1), Some(0)));
    tagged.rows.cache().invalidate_tag(7);
    tagged.flush();
    assert_eq!(untagged.reload(1), Some(1));
}

#[test]
fn what_a_listener_invalidates_for_a_peers_change_is_purged_and_not_published() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    let (derived, (heard, has_heard)) = (node.rows.clone(), std::sync::mpsc::channel());
    let forward = move |key: &u32, _: &u32, _| _ = heard.send(derived.cache().invalidate(key));
    let users = Cache::builder().name("users").on_removal(forward).build_on(node.tier.bus());
    users.local().insert(1, 1);
    node.get(1);
    database.set(1);
    server.cli(&["PUBLISH", "secondhand", r#"{"v":1,"cache":"users","keys":[1]}"#]);
    assert!(has_heard.recv_timeout(PATIENCE).unwrap());
    assert_eq!((node.get(1), node.tier.bus().stats().published), (Some(1), 0));
}

#[test]
fn a_published_eviction_leaves_the_value_in_redis() {
    let (server, database) = (Server::start(&[]), Database::default());
    let tier = tier(&server);
    let link = secondhand::bus::Link::new().publish_evictions();
    let (node, peer) = (
        Node { rows: database.attach(tagged_rows()).build_shared_with(&tier, link), tier },
        database.node(&server),
    );
    let _ = (node.get(1), peer.get(1), node.rows.cache().evict(1));
    eventually("the peer hears", || !peer.has(1));
    assert_eq!((peer.get(1), database.loads()), (Some(0), 1));
}

#[test]
fn a_tier_in_another_database_purges_and_does_not_answer() {
    let (server, database) = (Server::start(&[]), Database::default());
    let [writer, other] = [0, 1].map(|number| {
        let broker =
            secondhand::bus::RedisBroker::open(&format!("{}/{number}", server.url())).unwrap();
        database.node_on(super::connected(super::patient(), broker.timeout(PATIENCE)), rows())
    });
    other.get(1);
    database.set(1);
    writer.rows.cache().invalidate(&1);
    eventually("it hears", || !other.has(1));
    assert_eq!((other.get(1), other.tier.bus().stats().published), (Some(1), 0));
}

#[test]
fn redis_forgets_old_tags_and_the_values_that_they_might_cover_but_not_those_in_use() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    let _ = [1, 2, 3].map(|key| node.get(key));
    database.set(1);
    node.rows.cache().invalidate_tag(1);
    for half in 0..2 {
        (0..34_000).for_each(|tag| _ = node.rows.cache().invalidate_tag(100 + 2 * tag + half));
        assert_eq!(node.reload(2), Some(0));
    }
    assert_eq!([1, 3].map(|key| node.reload(key)), [Some(1); 2]);
    let fields: u32 = server.cli(&["HLEN", entry(0).trim_end_matches("/0")]).parse().unwrap();
    assert_eq!(fields, 5 + 2 * 65_536);
}

#[test]
fn a_lost_or_damaged_record_of_tags_is_a_miss() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    let state = entry(0).trim_end_matches("/0").to_owned();
    node.get(1);
    for (value, harm) in
        (1..).zip([&["DEL", &state][..], &["SET", &state, "x"], &["HDEL", &state, "count"]])
    {
        database.set(value);
        server.cli(harm);
        assert_eq!(
            (node.reload(1), node.reload(1), database.loads()),
            (Some(value), Some(value), value + 1)
        );
    }
}

#[test]
fn after_a_gap_a_process_takes_no_value_that_is_older() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    node.get(1);
    database.set(1);
    server.cli(&["CLIENT", "KILL", "TYPE", "pubsub"]);
    eventually("it subscribes again", || node.tier.bus().stats().connections == 2);
    node.flush();
    assert_eq!(server.cli(&["HDEL", STATE, "gap"]), "1", "as if a promoted replica lacked it");
    assert_eq!(node.get(1), Some(1));
    eventually("it takes newer ones", || node.reload(1) == Some(1) && node.tier.stats().hits > 0);
}

fn node_of_another_user(server: &Server, database: &Database) -> Node {
    server.cli(&["ACL", "SETUSER", "other", "on", ">secret", "~*", "&*", "+@all"]);
    let url = server.url().replace("://", "://other:secret@");
    let broker = RedisBroker::open(&url).unwrap().timeout(PATIENCE).stall_timeout(PATIENCE);
    database.node_on(connected(patient(), broker), tagged_rows())
}

#[test]
fn a_message_that_every_process_missed_leaves_no_old_value_for_one_that_starts_later() {
    for has_gap_ended in [false, true] {
        let (server, database) = (Server::start(&[]), Database::default());
        let node = database.node(&server);
        node.get(1);
        server.cli(&["ACL", "SETUSER", "default", "-subscribe"]);
        server.cli(&["CLIENT", "KILL", "TYPE", "pubsub"]);
        eventually("the loss is reported", || node.tier.bus().stats().failures > 0);
        if has_gap_ended {
            node.get(2);
        }
        database.set(1);
        server.cli(&["PUBLISH", "secondhand", r#"{"v":1,"cache":"rows","keys":[1,2]}"#]);
        if has_gap_ended {
            server.cli(&["ACL", "SETUSER", "default", "+subscribe"]);
            assert!(node.tier.wait_until_connected(PATIENCE));
        }
        node.flush();
        let newcomer = node_of_another_user(&server, &database);
        assert_eq!([1, 2].map(|key| newcomer.get(key)), [Some(1); 2]);
    }
}

#[test]
fn what_is_loaded_without_a_subscription_is_doubted_by_the_whole_fleet() {
    let (server, database) = (Server::start(&[]), Database::default());
    let reader = node_of_another_user(&server, &database);
    server.cli(&["ACL", "SETUSER", "default", "-subscribe"]);
    let deaf = database.node_on(patient().build(broker(&server)), tagged_rows());
    let (load, began) = (database.slow_load(&deaf, 1), Instant::now());
    eventually("the load has taken a while", || began.elapsed() > ms(300));
    load.end(Ok(()));
    deaf.flush();
    assert_eq!((reader.get(1), database.loads()), (Some(0), 1));
    let (_, life) = reader.rows.cache().get_with_ttl(&1).unwrap();
    assert!(life.is_some_and(|life| life <= PATIENCE - ms(250)), "{life:?}");
}

#[test]
fn a_process_without_a_subscription_replaces_no_value() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    node.get(1);
    let head = server.cli(&["HGET", &entry(1), "head1"]);
    server.cli(&["ACL", "SETUSER", "default", "-subscribe"]);
    server.cli(&["CLIENT", "KILL", "TYPE", "pubsub"]);
    eventually("the loss is reported", || node.tier.bus().stats().failures > 0);
    database.set(1);
    assert_eq!((node.get(1), node.tier.stats().bypassed), (Some(1), 1));
    assert_eq!(server.cli(&["HGET", &entry(1), "head1"]), head);
}

#[test]
fn a_gap_of_one_process_costs_nothing_to_those_that_heard_every_message() {
    let (server, database) = (Server::start(&[]), Database::default());
    let (steady, flaky) = (node_of_another_user(&server, &database), database.node(&server));
    // An age is rounded, and is measured after it was asked for, so a load may seem to be older than the steady process.
    eventually("a value outlasts a gap", || {
        flaky.rows.cache().invalidate(&1);
        flaky.get(1);
        let (connections, loads) = (flaky.tier.bus().stats().connections, database.loads());
        server.cli(&["CLIENT", "KILL", "USER", "default", "TYPE", "pubsub"]);
        eventually("it subscribes again", || flaky.tier.bus().stats().connections > connections);
        flaky.flush();
        steady.reload(1);
        database.loads() == loads
    });
}

#[test]
fn a_gap_is_recorded_when_a_failing_redis_is_back() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    node.get(1);
    database.set(1);
    server.cli(&["ACL", "SETUSER", "default", "-evalsha", "-eval"]);
    server.cli(&["PUBLISH", "secondhand", r#"{"v":2}"#]);
    eventually("the tier fails", || node.tier.stats().failures > 0);
    server.cli(&["ACL", "SETUSER", "default", "+evalsha", "+eval"]);
    node.flush();
    assert_eq!(database.node(&server).get(1), Some(1));
}

#[test]
fn the_last_drop_sends_what_is_queued() {
    let (server, database) = (Server::start(&[]), Database::default());
    let writer = database.node(&server);
    writer.get(1);
    database.set(1);
    writer.rows.cache().invalidate(&1);
    drop(writer);
    assert_eq!(database.node(&server).get(1), Some(1));
    eventually("its connections close", || server.cli(&["CLIENT", "LIST"]).lines().count() == 1);
}
