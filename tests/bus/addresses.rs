//! Addresses that move or lead to several servers, and servers that say little about themselves.

#[path = "../support/proxy.rs"]
mod proxy;

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use secondhand::Cache;
use secondhand::bus::{Bus, ProblemKind, RedisBroker};

use self::proxy::Proxy;
use crate::server::Server;
use crate::support::eventually;
use crate::{PATIENCE, connected};

/// The longest for which a broker dials afresh at every check, which keeps the tests quick.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);

const ALL_RIGHTS: &str = "allchannels +@all";
const ANY_CHANNEL: &str = "allchannels -@all +publish +subscribe";
const ONE_CHANNEL: &str = "resetchannels &secondhand -@all +publish +subscribe";

/// A server with the user `app`.
fn server(rights: &str, arguments: &str) -> Server {
    let arguments = format!("--repl-diskless-sync-delay 0 {arguments}");
    let server =
        Server::start(&Vec::from_iter(arguments.split(' ').filter(|word| !word.is_empty())));
    assert_eq!(run(&server, &format!("ACL SETUSER app on >secret {rights}")), "OK");
    server
}

/// The arguments that make a server forget these commands.
fn without(commands: &[&str]) -> String {
    commands.iter().map(|name| format!("--rename-command {name} hidden-{name} ")).collect()
}

fn run(server: &Server, command: &str) -> String {
    server.cli(&Vec::from_iter(command.split(' ')))
}

fn follow(replica: &Server, primary: &Server) {
    assert_eq!(run(replica, &format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
}

fn subscribers(server: &Server) -> usize {
    run(server, "PUBSUB NUMSUB secondhand").lines().last().unwrap().parse().unwrap()
}

fn connections_so_far(server: &Server) -> u64 {
    let stats = run(server, "INFO stats");
    let count = stats.lines().find_map(|line| line.strip_prefix("total_connections_received:"));
    count.unwrap().trim().parse().unwrap()
}

fn url(port: u16) -> String {
    format!("redis://app:secret@127.0.0.1:{port}")
}

fn broker(port: u16) -> RedisBroker {
    RedisBroker::open(&url(port)).unwrap().stall_timeout(STALL_TIMEOUT)
}

/// A connected node, whose cache holds the keys 0 to 9.
struct Node {
    bus: Bus,
    cache: Cache<u32, u32>,
    publish: Box<dyn Fn(u32)>,
}

impl Node {
    fn new(broker: RedisBroker) -> Self {
        let bus = connected(broker);
        let cache = Cache::<u32, u32>::builder().name("rows").build_on(&bus);
        let node = Self {
            bus,
            cache: Cache::clone(&cache),
            publish: Box::new(move |key| _ = cache.invalidate(&key)),
        };
        node.fill();
        node
    }

    fn fill(&self) {
        assert!(self.bus.wait_until_connected(PATIENCE));
        for key in 0..10 {
            self.cache.get_or_insert_with(&key, || key);
        }
    }

    fn invalidate(&self, key: u32) {
        (self.publish)(key);
        assert!(self.bus.flush(PATIENCE), "{:?}", self.bus.last_problem());
    }

    fn loses(&self, key: u32) {
        eventually("the key goes", || !self.cache.contains_key(&key));
    }

    fn has_never_been_disturbed(&self) -> bool {
        let stats = self.bus.stats();
        stats.connections == 1 && stats.rejected + stats.gaps + stats.unclaimed == 0
    }
}

/// Moves an address while both servers live. Two nodes, one from before and one from after, each invalidate a key.
fn meets_again(old: &Server, new: &Server, broker: impl Fn(u16) -> RedisBroker) {
    let address = Proxy::to(&[old.port]);
    let older = Node::new(broker(address.port));
    address.move_to(&[new.port]);
    let newer = Node::new(broker(address.port));
    older.invalidate(1);
    newer.invalidate(2);
    older.loses(2);
    newer.loses(1);

    eventually("the older node has moved", || older.bus.stats().connections > 1);
    older.fill();
    newer.invalidate(3);
    older.loses(3);
    assert!(newer.has_never_been_disturbed() && newer.cache.contains_key(&0));
}

/// The cases mostly wait, so they run side by side.
fn for_each<T: Send, const N: usize>(cases: [T; N], test: impl Fn(T) + Sync) {
    thread::scope(|scope| {
        for case in cases {
            scope.spawn(|| test(case));
        }
    });
}

#[test]
fn a_fleet_meets_again_after_its_address_moves_whatever_its_user_may_do() {
    for_each([ALL_RIGHTS, ANY_CHANNEL, ONE_CHANNEL], |rights| {
        let [old, new] = [(); 2].map(|()| server(rights, ""));
        meets_again(&old, &new, |port| RedisBroker::open(&url(port)).unwrap());
    });
}

#[test]
fn messages_are_repeated_if_the_address_moves_and_the_old_server_dies() {
    for_each([ALL_RIGHTS, ONE_CHANNEL], |rights| {
        let [mut old, new] = [(); 2].map(|()| server(rights, ""));
        let address = Proxy::to(&[old.port]);
        let older = Node::new(broker(address.port));
        let newer = Node::new(broker(new.port));
        older.invalidate(1);
        address.move_to(&[new.port]);
        old.kill();
        newer.loses(1);
    });
}

#[test]
fn a_node_is_not_connected_once_its_address_leads_to_a_server_that_refuses_it() {
    for_each(["app:secret@", ""], |credentials| {
        let old = server(ALL_RIGHTS, "");
        let new = Server::start(&["--requirepass", "another"]);
        let address = Proxy::to(&[old.port]);
        let url = format!("redis://{credentials}127.0.0.1:{}", address.port);
        let node = Node::new(RedisBroker::open(&url).unwrap().stall_timeout(STALL_TIMEOUT));
        let peer = Node::new(broker(old.port));
        address.move_to(&[new.port]);
        node.loses(0);
        eventually("it says so", || !node.bus.is_connected());
        // If only the password has changed, its peers are still on the old server.
        node.invalidate(1);
        peer.loses(1);
    });
}

#[test]
fn a_publisher_that_reconnects_to_another_server_is_noticed() {
    for_each([ALL_RIGHTS, ANY_CHANNEL], |rights| {
        let [home, stray] = [(); 2].map(|()| server(rights, ""));
        let address = Proxy::to(&[home.port]);
        // It does not dial afresh within the test, so only a check of the publisher's own connection can notice.
        let node = Node::new(broker(address.port).stall_timeout(100 * PATIENCE));
        let peer = Node::new(broker(home.port));
        address.move_to(&[stray.port]);
        run(&home, "CLIENT KILL TYPE normal");
        node.invalidate(1);
        eventually("its subscription follows", || subscribers(&stray) == 1);

        address.move_to(&[home.port]);
        run(&stray, "CLIENT KILL USER app");
        peer.loses(1);
    });
}

#[test]
fn a_node_is_not_connected_while_its_two_connections_reach_two_servers() {
    for_each([ALL_RIGHTS, ANY_CHANNEL, ONE_CHANNEL], |rights| {
        let [first, second] = [(); 2].map(|()| server(rights, ""));
        let address = Proxy::to(&[first.port, second.port]);
        let bus = Bus::new(broker(address.port));
        eventually("it says why", || {
            bus.last_problem().is_some_and(|problem| problem.to_string().contains("another server"))
        });
        assert_eq!(bus.stats().connections, 0);
        address.move_to(&[second.port]);
        assert!(bus.wait_until_connected(PATIENCE));
    });
}

#[test]
fn an_address_that_alternates_with_a_replica_leads_to_the_primary_and_clears_nothing() {
    let with_role = format!("{ANY_CHANNEL} +role");
    for_each([ALL_RIGHTS, &with_role, ONE_CHANNEL], |rights| {
        let [primary, replica] = [(); 2].map(|()| server(rights, ""));
        follow(&replica, &primary);
        let address = Proxy::to(&[primary.port, replica.port]);
        let here = Node::new(broker(address.port));
        let there = Node::new(broker(address.port));
        assert_eq!([subscribers(&primary), subscribers(&replica)], [2, 0]);

        run(&replica, "CONFIG SET masteruser nobody masterauth wrong");
        run(&primary, "CLIENT KILL TYPE replica");
        here.invalidate(1);
        there.loses(1);

        // Each look is a connection too.
        let mut expected = connections_so_far(&replica) + 2;
        eventually("the nodes have dialled the replica again", || {
            expected += 1;
            connections_so_far(&replica) >= expected
        });
        there.invalidate(2);
        here.loses(2);
        assert!(here.has_never_been_disturbed() && there.has_never_been_disturbed());
    });
}

#[test]
fn a_replica_is_recognised_by_whichever_command_is_left() {
    for_each([["HELLO", "ROLE"], ["HELLO", "INFO"]], |hidden| {
        let [first, second] = [(); 2].map(|()| server(ALL_RIGHTS, &without(&hidden)));
        follow(&second, &first);
        let _bus = connected(broker(second.port));
        assert_eq!([subscribers(&first), subscribers(&second)], [1, 0]);

        run(&second, "REPLICAOF NO ONE");
        let bus = connected(broker(first.port).channel("other"));
        follow(&first, &second);
        eventually("it leaves a primary that is demoted", || bus.stats().connections > 1);
        assert!(run(&second, "PUBSUB CHANNELS").lines().any(|channel| channel == "other"));
    });

    let primary = server(ALL_RIGHTS, "");
    let replica = server(ALL_RIGHTS, &without(&["ROLE", "INFO"]));
    follow(&replica, &primary);
    let bus = Bus::new(broker(replica.port));
    eventually("it says why it is not connected", || {
        bus.last_problem().is_some_and(|problem| problem.to_string().contains("replica"))
    });
    assert_eq!(bus.stats().connections, 0);
}

#[test]
fn a_user_who_may_only_subscribe_still_hears() {
    let server = server("allchannels -@all +subscribe", "");
    let node = Node::new(broker(server.port));
    run(&server, r#"PUBLISH secondhand {"v":1,"cache":"rows","keys":[1]}"#);
    node.loses(1);
    assert!(node.has_never_been_disturbed());
}

#[test]
fn a_probe_is_on_the_fleets_channel_only_if_no_other_is_allowed_and_invalidates_nothing() {
    for (rights, expected) in [(ALL_RIGHTS, 0), (ANY_CHANNEL, 0), (ONE_CHANNEL, 1)] {
        let server = server(rights, "");
        let mut listener = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
        let mut listener = listener.as_pubsub();
        listener.subscribe("secondhand").unwrap();
        let _bus = connected(broker(server.port).stall_timeout(100 * PATIENCE));
        run(&server, "PUBLISH secondhand end");

        let messages = std::iter::repeat_with(|| listener.get_message().unwrap());
        let payloads = messages.map(|message| message.get_payload::<String>().unwrap());
        let probes = Vec::from_iter(payloads.take_while(|payload| payload != "end"));
        assert_eq!(probes.len(), expected);
        for probe in probes {
            let mut probe: serde_json::Value = serde_json::from_str(&probe).unwrap();
            probe.as_object_mut().unwrap().remove("probe");
            assert_eq!(probe, serde_json::json!({ "v": 1, "cache": "", "keys": [] }));
        }
    }
}

#[test]
fn a_peer_that_comes_late_ends_only_subscriptions_that_missed_its_messages() {
    let server = server(ALL_RIGHTS, "");
    let node = Node::new(broker(server.port));
    let notice = |age: u64| {
        format!(r#"PUBLISH secondhand {{"v":1,"keys":[],"forgotten_ms_ago":{age},"cache":"rows"}}"#)
    };
    run(&server, &notice(3_600_000));
    run(&server, r#"PUBLISH secondhand {"v":1,"cache":"rows","keys":[1]}"#);
    node.loses(1);
    assert!(node.has_never_been_disturbed() && node.cache.contains_key(&0));
    run(&server, &notice(0));
    node.loses(0);
}

#[test]
fn a_refusal_to_publish_quotes_no_key() {
    let renamed = server(ALL_RIGHTS, &without(&["PUBLISH"]));
    let forbidden = server("allchannels +@all -publish", "");
    for (url, cause) in [
        (renamed.url(), "unknown command"),
        (url(renamed.port), "unknown command"),
        (url(forbidden.port), "permission"),
    ] {
        let problems = Arc::new(Mutex::new(Vec::new()));
        let reported = Arc::clone(&problems);
        let bus = Bus::builder()
            .on_problem(move |problem| reported.lock().unwrap().push(problem.clone()))
            .build(RedisBroker::open(&url).unwrap());
        let cache = Cache::<String, ()>::builder().name("s").build_on(&bus);
        cache.invalidate(&"session-7f3a9c".to_owned());
        eventually("it says why", || {
            problems.lock().unwrap().iter().any(|problem| {
                problem.kind() == ProblemKind::Publication && problem.to_string().contains(cause)
            })
        });
        let shown = format!("{:?}", problems.lock().unwrap());
        assert!(!shown.contains("session"), "{shown}");
    }
}

#[cfg(feature = "redis-sentinel")]
#[test]
fn a_fleet_meets_again_after_the_address_of_its_sentinel_moves() {
    let primaries = [(); 2].map(|()| server(ALL_RIGHTS, ""));
    let [old, new] = primaries.each_ref().map(|primary| Server::sentinel("Main", primary));
    meets_again(&old, &new, |port| {
        let broker = RedisBroker::open_sentinel([format!("redis://127.0.0.1:{port}")], "Main");
        broker.unwrap().stall_timeout(STALL_TIMEOUT)
    });
}

#[cfg(feature = "redis-cluster")]
mod cluster {
    use super::*;

    fn node() -> Server {
        server(ALL_RIGHTS, "--cluster-enabled yes --cluster-port {other_port}")
    }

    fn cluster_of_one() -> Server {
        let node = node();
        run(&node, "CLUSTER ADDSLOTSRANGE 0 16383");
        node
    }

    fn wait_until_formed(node: &Server) {
        eventually("it forms", || run(node, "CLUSTER INFO").contains("cluster_state:ok"));
    }

    #[test]
    fn a_fleet_meets_again_after_its_address_moves_to_another_cluster() {
        let old = cluster_of_one();
        let new = cluster_of_one();
        for node in [&old, &new] {
            // A node that has met no other does not know its own address.
            run(node, "CONFIG SET cluster-announce-ip 127.0.0.1");
        }
        wait_until_formed(&old);
        wait_until_formed(&new);
        meets_again(&old, &new, |port| {
            RedisBroker::open_cluster([url(port)]).unwrap().stall_timeout(STALL_TIMEOUT)
        });
    }

    #[test]
    fn one_address_may_stand_for_all_the_nodes_of_a_cluster() {
        let first = cluster_of_one();
        let second = node();
        let bus_port = run(&second, "CONFIG GET cluster-port");
        let bus_port = bus_port.lines().last().unwrap();
        run(&first, &format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", second.port));
        wait_until_formed(&second);
        let address = Proxy::to(&[first.port, second.port]);
        let here = Node::new(broker(address.port));
        let there = Node::new(broker(address.port));
        here.invalidate(1);
        there.loses(1);
        assert!(here.has_never_been_disturbed() && there.has_never_been_disturbed());
    }
}
