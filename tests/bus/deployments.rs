//! The ways in which Redis is run, as real servers.

use crate::server::Server;
use crate::support::eventually;

pub const NO_SYNC_DELAY: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

pub fn has_role(server: &Server, role: &str) -> bool {
    server.try_cli(&["ROLE"]).is_ok_and(|reply| reply.starts_with(role))
}

pub fn wait_for_sync(replica: &Server) {
    eventually("it has synchronized", || {
        let reply = replica.try_cli(&["INFO", "replication"]);
        reply.is_ok_and(|reply| reply.contains("master_link_status:up"))
    });
}

pub fn primary_and_replica() -> (Server, Server) {
    let (primary, replica) = (Server::start(&NO_SYNC_DELAY), Server::start(&NO_SYNC_DELAY));
    replica.cli(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()]);
    wait_for_sync(&replica);
    (primary, replica)
}

#[cfg(feature = "redis-sentinel")]
pub fn sentinels_of(primary: &Server) -> [Server; 3] {
    let sentinels = [(); 3].map(|()| Server::sentinel("Main", primary));
    eventually("they know each other and the replica", || {
        sentinels
            .iter()
            .all(|sentinel| sentinel.cli(&["INFO", "sentinel"]).contains("slaves=1,sentinels=3"))
    });
    sentinels
}

/// The first three nodes share the slots. The first has the channel's, and any other node is its replica.
#[cfg(feature = "redis-cluster")]
pub fn cluster_of<const NODES: usize>() -> [Server; NODES] {
    let cluster = "--cluster-enabled yes --cluster-port {other_port} --cluster-node-timeout 2000";
    let arguments = Vec::from_iter(cluster.split(' ').chain(NO_SYNC_DELAY));
    let nodes = [(); NODES].map(|()| Server::start(&arguments));
    let slot: usize = nodes[0].cli(&["CLUSTER", "KEYSLOT", "secondhand"]).parse().unwrap();
    for (node, (first, last)) in
        nodes.iter().zip([(slot / 2, slot), (slot + 1, 16_383), (0, slot / 2 - 1)])
    {
        node.cli(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &last.to_string()]);
    }
    for node in &nodes[1..] {
        let bus_port = node.cli(&["CONFIG", "GET", "cluster-port"]);
        let bus_port = bus_port.lines().last().unwrap();
        nodes[0].cli(&["CLUSTER", "MEET", "127.0.0.1", &node.port.to_string(), bus_port]);
    }
    let everyone = |holds: &dyn Fn(&Server) -> bool| nodes.iter().all(holds);
    eventually("it forms", || {
        everyone(&|node| node.cli(&["CLUSTER", "INFO"]).contains("cluster_state:ok"))
    });
    for replica in &nodes[3..] {
        assert_eq!(
            replica.cli(&["CLUSTER", "REPLICATE", &nodes[0].cli(&["CLUSTER", "MYID"])]),
            "OK"
        );
        wait_for_sync(replica);
        eventually("all know the replica", || {
            everyone(&|node| node.cli(&["CLUSTER", "NODES"]).contains("slave"))
        });
    }
    nodes
}
