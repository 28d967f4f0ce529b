//! Redis is down, slow, full or replaced.

use std::sync::{Arc, Mutex};

use secondhand::bus::{Bus, ProblemKind, RedisBroker};

use super::{Database, STATE, broker, connected, entry, patient, tagged_rows};
use crate::PATIENCE;
use crate::deployments::{NO_SYNC_DELAY, primary_and_replica};
use crate::server::Server;
use crate::support::{eventually, ms};

#[test]
fn a_frozen_server_is_waited_for_once_and_then_gets_the_invalidations_that_it_missed() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node =
        database.node_on(connected(patient().timeout(ms(200)), broker(&server)), tagged_rows());
    let peer = database.node(&server);
    let _ = [1, 2].map(|key| peer.get(key));
    server.signal("STOP");
    database.set(1);
    assert_eq!(node.rows.get(&3).unwrap().into_value(), Some(1));
    node.rows.cache().invalidate(&1);
    node.rows.cache().invalidate_tag(2);
    let failures = node.tier.stats().failures;
    assert!((10..1_010).all(|key| node.rows.get(&key).is_ok() && node.has(key)));
    assert!(node.tier.stats().failures <= failures + 1 && node.tier.stats().bypassed == 1_001);
    assert!(!node.tier.flush(ms(1)));

    server.signal("CONT");
    assert!(node.tier.wait_until_connected(PATIENCE));
    assert_eq!([1, 2].map(|key| node.reload(key)), [Some(1); 2]);
    eventually("the peer follows", || [1, 2].map(|key| peer.get(key)) == [Some(1); 2]);
}

#[test]
fn a_process_starts_without_redis_and_uses_it_when_it_comes() {
    let (mut server, database) = (Server::start(&[]), Database::default());
    server.kill();
    let node = database.node_on(
        patient().timeout(ms(200)).build(RedisBroker::open(&server.url()).unwrap()),
        tagged_rows(),
    );
    assert!(node.rows.get(&1).is_ok() && node.has(1));
    server.restart();
    eventually("it stores", || node.reload(2).is_some() && node.tier.stats().stores > 0);
}

#[test]
fn a_full_server_still_serves_and_purges_and_takes_nothing_more() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    let _ = [1, 2, 3].map(|key| node.get(key));
    let load = database.slow_load(&node, 5);
    server.cli(&["CONFIG", "SET", "maxmemory", "1"]);
    load.end(Ok(()));
    database.set(1);
    node.rows.cache().invalidate(&1);
    node.rows.cache().invalidate_tag(2);
    assert_eq!([1, 2, 3, 4].map(|key| node.reload(key)), [1, 1, 0, 1].map(Some));
    assert!(node.has(4) && server.cli(&["EXISTS", &entry(4), &entry(5)]) == "0");
    assert!(node.tier.bus().last_problem().unwrap().to_string().contains("maxmemory"));
    node.rows.cache().clear();
    assert_eq!(node.get(3), Some(1));
    server.cli(&["CONFIG", "SET", "maxmemory", "0"]);
    assert_eq!(
        (node.reload(4), node.tier.stats().stores, node.tier.stats().failures),
        (Some(1), 4, 0)
    );
}

#[test]
fn a_closed_connection_and_a_forgotten_script_cost_no_miss() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    node.get(1);
    server.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    server.cli(&["SCRIPT", "FLUSH"]);
    assert_eq!((node.reload(1), database.loads(), node.tier.stats().failures), (Some(0), 1, 0));
}

#[test]
fn a_server_that_restarts_from_an_old_file_serves_nothing_from_it() {
    let (mut server, database) = (Server::start(&[]), Database::default());
    let writer = database.node(&server);
    writer.get(1);
    server.cli(&["SAVE"]);
    database.set(1);
    writer.rows.cache().invalidate(&1);
    drop(writer);
    server.restart();
    assert_eq!(server.cli(&["EXISTS", &entry(1)]), "1");
    assert_eq!(database.node(&server).get(1), Some(1));
}

#[test]
fn a_replica_that_missed_a_purge_serves_nothing_once_it_is_promoted() {
    let ((primary, replica), database) = (primary_and_replica(), Database::default());
    let writer = database.node(&primary);
    writer.get(1);
    eventually("it is replicated", || replica.cli(&["HEXISTS", &entry(1), "data1"]) == "1");
    replica.cli(&["REPLICAOF", "NO", "ONE"]);
    database.set(1);
    writer.rows.cache().invalidate(&1);
    drop(writer);
    assert_eq!(database.node(&replica).get(1), Some(1));
}

#[test]
fn purges_that_an_old_primary_confirmed_are_repeated_on_the_new_one() {
    for may_use_info in [true, false] {
        // A server's id changes when it gets its first replica, which would empty the tier.
        let (old, (new, _replica)) = (Server::start(&NO_SYNC_DELAY), primary_and_replica());
        let database = Database::default();
        if !may_use_info {
            let _ = [&old, &new].map(|server| server.cli(&["ACL", "SETUSER", "default", "-info"]));
        }
        let (late, early) = (database.node(&old), database.node(&new));
        let _ = [1, 2].map(|key| early.get(key));
        let epoch = || new.cli(&["HGET", STATE, "epoch"]);
        let first_epoch = epoch();
        database.set(1);
        late.rows.cache().invalidate(&1);
        late.flush();
        old.cli(&["REPLICAOF", "127.0.0.1", &new.port.to_string()]);
        eventually("it is repeated", || early.get(1) == Some(1));
        let has_other_key = new.cli(&["HEXISTS", &entry(2), "head1"]) == "1";
        assert!(has_other_key && !first_epoch.is_empty() && epoch() == first_epoch);
    }
}

#[test]
fn a_user_needs_only_the_documented_rights_and_a_refusal_quotes_nothing() {
    let (server, database) = (Server::start(&[]), Database::default());
    let grant = |rights: &str| {
        assert_eq!(
            server.cli(&Vec::from_iter(
                ["ACL", "SETUSER", "app"].into_iter().chain(rights.split(' '))
            )),
            "OK"
        );
    };
    grant("on >secret &secondhand* +publish +subscribe +info");
    let problems = Arc::new(Mutex::new(Vec::new()));
    let theirs = Arc::clone(&problems);
    let bus = Bus::builder().on_problem(move |problem| {
        theirs.lock().unwrap().push((problem.kind(), problem.to_string()))
    });
    let url = format!("redis://app:secret@127.0.0.1:{}", server.port);
    let node =
        database.node_on(patient().bus(bus).build(RedisBroker::open(&url).unwrap()), tagged_rows());
    assert!(node.rows.get(&987_654).is_ok());
    eventually("it says why", || {
        problems
            .lock()
            .unwrap()
            .iter()
            .any(|(kind, why)| *kind == ProblemKind::TierUnavailable && why.contains("NOPERM"))
    });
    assert!(
        problems
            .lock()
            .unwrap()
            .iter()
            .all(|(_, why)| !why.contains("987654") && !why.contains("secret"))
    );

    let page = include_str!("../../../docs/shared-tier.md");
    grant(page.lines().find_map(|line| line.strip_prefix("ACL SETUSER app ")).unwrap());
    assert!(node.tier.wait_until_connected(PATIENCE));
    node.get(1);
    node.rows.cache().invalidate_tag(2);
    node.rows.cache().invalidate(&2);
    assert_eq!((node.reload(1), node.tier.stats().hits), (Some(0), 1));
}

#[test]
fn a_message_that_goes_ahead_of_its_purge_has_the_peers_purge_and_is_sent_again() {
    let (server, database) = (Server::start(&[]), Database::default());
    let grant = |right| {
        server.cli(&[
            "ACL",
            "SETUSER",
            "app",
            "on",
            ">secret",
            "allkeys",
            "allchannels",
            "+@all",
            right,
        ])
    };
    grant("+evalsha");
    let url = format!("redis://app:secret@127.0.0.1:{}", server.port);
    let writer = database.node_on(
        connected(patient(), RedisBroker::open(&url).unwrap().timeout(PATIENCE)),
        tagged_rows(),
    );
    let peer = database.node(&server);
    let _ = [1, 2].map(|key| peer.get(key));
    grant("-evalsha");
    database.set(1);
    writer.rows.cache().invalidate(&1);
    eventually("the peer has the new row", || peer.get(1) == Some(1));

    drop(peer);
    writer.rows.cache().invalidate(&2);
    assert!(writer.tier.bus().flush(PATIENCE) && !writer.tier.flush(ms(1)));
    let newcomer = database.node(&server);
    assert_eq!(newcomer.get(2), Some(0));
    grant("+evalsha");
    eventually("the newcomer hears", || newcomer.get(2) == Some(1));
}

#[test]
fn the_function_that_is_told_of_problems_may_ask_for_the_key_that_met_one() {
    let (server, database) = (Server::start(&[]), Database::default());
    let own = Arc::new(Mutex::new(None::<super::Rows>));
    let theirs = Arc::clone(&own);
    let bus = Bus::builder().on_problem(move |_| {
        let cache = theirs.lock().unwrap().take();
        cache.inspect(|cache| _ = cache.get(&1));
    });
    let node = database.node_on(connected(patient().bus(bus), broker(&server)), tagged_rows());
    *own.lock().unwrap() = Some(node.rows.clone());
    server.cli(&["CONFIG", "SET", "maxmemory", "1"]);
    let caller = node.ask(1);
    eventually("it is answered", || caller.is_finished() && own.lock().unwrap().is_none());
}
