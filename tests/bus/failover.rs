//! Failovers of real servers, while a fleet keeps changing rows and invalidating them.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use secondhand::Cache;
use secondhand::bus::{Bus, RedisBroker};

use crate::deployments::{NO_SYNC_DELAY, has_role, primary_and_replica, wait_for_sync};
use crate::server::Server;
use crate::support::{eventually, ms};
use crate::{PATIENCE, connected, missing, numbers, settle};

fn subscribers(server: &Server) -> Option<usize> {
    let reply = server.try_cli(&["PUBSUB", "NUMSUB", "secondhand"]).ok()?;
    reply.lines().last()?.parse().ok()
}

/// Three nodes that cache the same rows.
struct Fleet(Vec<(Bus, Cache<u32, bool>)>);

impl Fleet {
    const SIZE: usize = 3;

    fn new(broker: impl Fn(usize) -> RedisBroker) -> Self {
        let join = |bus: Bus| (bus.clone(), Cache::builder().name("rows").build_on(&bus));
        Self((0..Self::SIZE).map(broker).map(connected).map(join).collect())
    }

    /// Runs `failover`, which returns the server that the fleet should end up on. All the while, one row after another
    /// is cached by every node, changed, and invalidated by one node. No row is touched twice, so nothing but a clear
    /// can make up for an invalidation that is lost.
    fn survives<'s>(&self, failover: impl FnOnce() -> &'s Server) {
        let next_row = &AtomicU32::new(0);
        thread::scope(|scope| {
            // The writer stops when the sender is dropped, so also if this thread panics.
            let (_running, stop) = mpsc::channel::<()>();
            scope.spawn(move || {
                // The pause only keeps the load modest.
                while stop.recv_timeout(ms(2)) == Err(RecvTimeoutError::Timeout) {
                    let row = next_row.fetch_add(1, SeqCst);
                    self.0.iter().for_each(|(_, cache)| _ = cache.local().insert(row, false));
                    self.0[row as usize % Self::SIZE].1.invalidate(&row);
                }
            });
            eventually("rows are changing", || next_row.load(SeqCst) > 10);
            let primary = failover();
            eventually("the fleet has moved", || subscribers(primary) >= Some(Self::SIZE));
        });
        for (bus, _) in &self.0 {
            assert!(bus.flush(PATIENCE), "{:?}", bus.last_problem());
        }
        let is_right =
            |(bus, cache): &(Bus, Cache<u32, bool>)| bus.is_connected() && cache.is_empty();
        eventually("every node is connected, with no stale row", || self.0.iter().all(is_right));
        settle(&self.0[0].0, &self.0[1].0);
    }
}

#[test]
fn a_fleet_follows_a_primary_that_is_demoted_under_it_and_back_again() {
    let (first, second) = primary_and_replica();
    let fleet = Fleet::new(|node| RedisBroker::open(&[&first, &second][node % 2].url()).unwrap());
    for (old, new) in [(&first, &second), (&second, &first)] {
        wait_for_sync(new);
        fleet.survives(|| {
            assert_eq!(old.cli(&["FAILOVER"]), "OK");
            new
        });
    }
}

#[test]
fn a_node_that_cannot_find_the_new_primary_says_so() {
    let (old, new) = primary_and_replica();
    let rights = "ACL SETUSER app on >secret allchannels -@all +subscribe +publish";
    old.cli(&Vec::from_iter(rights.split(' ')));
    let bus = connected(
        RedisBroker::open(&format!("redis://app:secret@127.0.0.1:{}", old.port)).unwrap(),
    );
    let cache = numbers(&bus);
    old.cli(&["FAILOVER"]);
    eventually("it is demoted", || has_role(&old, "slave") && has_role(&new, "master"));
    cache.invalidate(&1);
    eventually("it notices", || !bus.is_connected() && cache.is_empty());
    eventually("it says why", || {
        bus.last_problem().is_some_and(|problem| problem.to_string().contains("replica"))
    });
    assert!(!bus.flush(ms(1)));
}

#[test]
fn what_was_published_on_the_old_primary_is_sent_again_to_those_who_moved_first() {
    let (old, new) = (Server::start(&NO_SYNC_DELAY), Server::start(&NO_SYNC_DELAY));
    let [late, early] = [&old, &new]
        .map(|server| connected(RedisBroker::open(&server.url()).unwrap().timeout(PATIENCE)));
    let (ours, theirs) = (numbers(&late), numbers(&early));
    ours.invalidate(&3);
    assert!(late.flush(PATIENCE));
    old.cli(&["REPLICAOF", "127.0.0.1", &new.port.to_string()]);
    eventually("it arrives, with no more sent", || missing(&theirs) == [3]);
}

#[cfg(feature = "redis-sentinel")]
mod sentinel {
    use super::*;
    use crate::deployments::sentinels_of;

    /// Each node lists the sentinels in another order, so they learn of a failover at different times.
    fn fleet_of(sentinels: &[Server]) -> Fleet {
        let urls = |node| sentinels.iter().cycle().skip(node).take(3).map(Server::url);
        Fleet::new(|node| RedisBroker::open_sentinel(urls(node), "Main").unwrap())
    }

    #[test]
    fn a_fleet_survives_a_planned_failover() {
        let (primary, replica) = primary_and_replica();
        let sentinels = sentinels_of(&primary);
        fleet_of(&sentinels).survives(|| {
            eventually("it begins", || sentinels[0].cli(&["SENTINEL", "FAILOVER", "Main"]) == "OK");
            &replica
        });
    }

    #[test]
    fn a_fleet_survives_a_killed_primary() {
        let (mut primary, replica) = primary_and_replica();
        let sentinels = sentinels_of(&primary);
        fleet_of(&sentinels).survives(|| {
            primary.kill();
            &replica
        });
    }

    #[test]
    fn a_fleet_survives_a_frozen_primary_and_a_frozen_sentinel() {
        let (primary, replica) = primary_and_replica();
        let sentinels = sentinels_of(&primary);
        fleet_of(&sentinels).survives(|| {
            sentinels[0].signal("STOP");
            primary.signal("STOP");
            &replica
        });
    }

    #[test]
    fn the_primarys_url_gives_its_password_and_a_wrong_name_is_reported() {
        let primary = Server::start(&[]);
        primary.cli(&["ACL", "SETUSER", "app", "on", ">secret", "allchannels", "+@all"]);
        let sentinel = Server::sentinel("Main", &primary);
        let open = |primary| RedisBroker::open_sentinel([sentinel.url()], primary).unwrap();
        let _bus = connected(open("redis://app:secret@Main"));
        assert!(primary.cli(&["CLIENT", "LIST"]).contains("user=app"));
        let lost = Bus::new(open("redis://app:secret@Other"));
        eventually("it gives up", || lost.last_problem().is_some());
        let problem = lost.last_problem().unwrap().to_string();
        assert!(problem.contains("\"Other\"") && !problem.contains("secret"), "{problem}");
        assert!(
            RedisBroker::open_sentinel([""; 0], "Main").unwrap_err().to_string().contains("empty")
        );
    }
}

#[cfg(feature = "redis-cluster")]
mod cluster {
    use super::*;
    use crate::deployments::cluster_of;

    /// Each node is given another one of the servers.
    fn fleet_of(nodes: &[Server]) -> Fleet {
        let fleet = Fleet::new(|node| RedisBroker::open_cluster([nodes[node].url()]).unwrap());
        assert_eq!(subscribers(&nodes[0]), Some(Fleet::SIZE));
        fleet
    }

    #[test]
    fn a_fleet_survives_a_planned_failover_and_then_a_killed_primary() {
        let mut nodes = cluster_of::<4>();
        let fleet = fleet_of(&nodes);
        let [first, .., replica] = &mut nodes;
        fleet.survives(|| {
            assert_eq!(replica.cli(&["CLUSTER", "FAILOVER"]), "OK");
            replica
        });
        wait_for_sync(first);
        fleet.survives(|| {
            replica.kill();
            first
        });
    }

    #[test]
    fn a_fleet_leaves_a_frozen_node_although_one_member_was_given_only_that() {
        let nodes = cluster_of::<3>();
        fleet_of(&nodes).survives(|| {
            nodes[0].signal("STOP");
            &nodes[1]
        });
    }

    #[test]
    fn a_fleet_moves_to_the_next_of_three_nodes_if_the_killed_one_has_no_replica() {
        let mut nodes = cluster_of::<3>();
        let fleet = fleet_of(&nodes);
        let [first, next, _] = &mut nodes;
        fleet.survives(|| {
            first.kill();
            next
        });
    }
}
