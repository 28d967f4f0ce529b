//! A node of the last release and one of this tree, on one channel. `scripts/check-release` runs it.

#[allow(dead_code, reason = "each program uses only some of this")]
mod server;

use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(60);

fn eventually(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::yield_now();
    }
}

/// Joins the bus through one version of the crate, with a cache that holds the keys 0 to 9.
macro_rules! node {
    ($version:ident, $server:expr, $link:expr) => {{
        let bus =
            $version::bus::Bus::new($version::bus::RedisBroker::open(&$server.url()).unwrap());
        assert!(bus.wait_until_connected(PATIENCE));
        let cache = $version::Cache::<u32, ()>::builder().name("rows").build_on_with(&bus, $link);
        (0..10).for_each(|key| cache.get_or_insert_with(&key, || ()));
        (bus, cache)
    }};
}

fn main() {
    let server = server::Server::start(&[]);
    let (old_bus, old) = node!(old, server, old::bus::Link::new().publish_clears());
    let (new_bus, new) = node!(new, server, new::bus::Link::new());
    old.invalidate(&1);
    new.invalidate(&2);
    eventually("each has heard the other", || old.len() == 8 && new.len() == 8);
    new.insert(3, ());
    eventually("the new node's write arrives", || old.len() == 7);
    old.clear();
    eventually("the old node's clear arrives", || new.is_empty());
    old.insert(3, ());
    new.retain(|_, _| true);
    eventually("the new node's order to clear arrives", || old.is_empty());
    old.insert(3, ());
    new.invalidate_tag("tenant");
    eventually("the old node clears for a tag", || old.is_empty());
    an_old_nodes_invalidation_reaches_the_shared_tier(&server, &old_bus);
    let (old, new) = (old_bus.stats(), new_bus.stats());
    assert_eq!([old.rejected, old.gaps, new.rejected, new.gaps], [0; 4]);
}

fn an_old_nodes_invalidation_reaches_the_shared_tier(server: &server::Server, old_bus: &old::bus::Bus) {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    static ROW: AtomicU32 = AtomicU32::new(0);
    let tier = new::bus::SharedTier::new(new::bus::RedisBroker::open(&server.url()).unwrap());
    assert!(tier.wait_until_connected(PATIENCE));
    let new = new::Cache::<u32, u32>::builder().name("shared").loader(|_| Ok::<_, ()>(ROW.load(SeqCst))).build_shared(&tier);
    let old = old::Cache::<u32, u32>::builder().name("shared").build_on(old_bus);
    assert!(new.get(&1).is_ok() && tier.flush(PATIENCE) && tier.stats().stores == 1);
    ROW.store(1, SeqCst);
    old.invalidate(&1);
    eventually("the new node has the new row", || new.get(&1).unwrap().into_value() == Some(1));
    old.insert(2, 2);
    new.cache().invalidate(&2);
    eventually("the old node reads a message that is marked as purged", || old.is_empty());
}
