//! One load for the fleet.

use super::{Database, broker, connected, entry, patient, tagged_rows};
use crate::server::Server;
use crate::support::{eventually, ms};

#[test]
fn others_wait_for_a_load_and_meanwhile_load_other_keys() {
    let (server, database) = (Server::start(&[]), Database::default());
    let first = database.node(&server);
    let tier = super::tier(&server);
    let second = super::Node {
        rows: database.attach(tagged_rows()).max_concurrent_loads(1).build_shared(&tier),
        tier,
    };
    let load = database.slow_load(&first, 1);
    database.set(1);
    let waiter = second.ask(1);
    eventually("it waits", || second.tier.stats().waits == 1);
    assert_eq!(second.get(2), Some(1));
    assert_eq!((load.end(Ok(())), waiter.join().unwrap(), database.loads()), (Some(0), Some(0), 2));
}

#[test]
fn a_load_that_fails_gives_its_lease_back_at_once() {
    let (server, database) = (Server::start(&[]), Database::default());
    let (first, second) = (database.node(&server), database.node(&server));
    let load = database.slow_load(&first, 1);
    let waiter = second.ask(1);
    eventually("it waits", || second.tier.stats().waits == 1);
    assert_eq!(load.end(Err("down")), None);
    eventually("it takes over", || waiter.is_finished());
    assert_eq!((waiter.join().unwrap(), second.tier.stats().leases), (Some(0), 1));
}

#[test]
fn a_lease_is_renewed_and_a_hung_load_loses_it_and_then_stores_nothing() {
    let (server, database) = (Server::start(&[]), Database::default());
    let first =
        database.node_on(connected(patient().lease(ms(600)), broker(&server)), tagged_rows());
    let second = database.node(&server);
    let load = database.slow_load(&first, 1);
    let lease = || server.cli(&["HGET", &entry(1), "lease"]);
    let granted = lease();
    eventually("it is renewed", || lease() != granted);
    database.set(1);
    assert_eq!(second.get(1), Some(1));
    assert_eq!(load.end(Ok(())), Some(0));
    first.flush();
    assert_eq!((first.tier.stats().refused, first.reload(1), database.loads()), (1, Some(1), 2));
}

#[test]
fn nobody_waits_for_more_than_two_loads_of_a_key() {
    let (server, database) = (Server::start(&[]), Database::default());
    let (first, second) = (database.node(&server), database.node(&server));
    let load = database.slow_load(&first, 1);
    let lease = server.cli(&["HGET", &entry(1), "lease"]);
    let waiter = second.ask(1);
    let mut holder = 0_u32;
    eventually("it loads for itself", || {
        holder += 1;
        server.cli(&["HSET", &entry(1), "lease", &format!("{holder:032x}{} ", &lease[32..])]);
        waiter.is_finished()
    });
    assert_eq!((waiter.join().unwrap(), second.tier.stats().bypassed), (Some(0), 1));
    load.end(Ok(()));
}

#[test]
fn no_wait_outlasts_the_load_timeout_and_a_loaders_own_lasts_one_lease() {
    let (server, database) = (Server::start(&[]), Database::default());
    let load = database.slow_load(&database.node(&server), 1);
    let hasty =
        database.attach(tagged_rows()).load_timeout(ms(50)).build_shared(&super::tier(&server));
    assert!(hasty.get(&1).is_ok());

    let tier = connected(patient().lease(ms(1_000)), broker(&server));
    let own = std::sync::Arc::new(std::sync::Mutex::new(None::<super::Rows>));
    let theirs = std::sync::Arc::clone(&own);
    let nesting = tagged_rows().loader(move |key| {
        let cache = theirs.lock().unwrap().take();
        Ok(cache.map_or(key, |cache| cache.get(&1).unwrap().into_value().unwrap()))
    });
    let node = super::Node { rows: nesting.build_shared(&tier), tier };
    *own.lock().unwrap() = Some(node.rows.clone());
    // Had it waited as long as other callers do, the lease of its own key would have run out.
    assert_eq!(
        (node.get(2), node.tier.stats().bypassed, node.tier.stats().stores),
        (Some(1), 1, 1)
    );
    load.end(Ok(()));
}
