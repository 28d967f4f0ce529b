//! Invalidation over a bus: its rules on `MemoryBroker`, and its failures on a real Redis.

#[cfg(feature = "redis")]
mod addresses;
#[cfg(feature = "redis")]
mod deployments;
mod doubt;
#[cfg(feature = "redis")]
mod failover;
mod gated;
mod keys;
mod messages;
mod publishing;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "redis")]
#[allow(dead_code, reason = "each program uses only some of this")]
#[path = "../support/redis.rs"]
mod server;
#[path = "../support/mod.rs"]
mod support;
mod tags;
#[cfg(feature = "shared-tier")]
mod tier;

use std::sync::mpsc;
use std::time::Duration;

use secondhand::Cache;
use secondhand::bus::{Broker, Bus, Link, MemoryBroker};

const PATIENCE: Duration = Duration::from_secs(60);

fn connected(broker: impl Broker) -> Bus {
    let bus = Bus::new(broker);
    assert!(bus.wait_until_connected(PATIENCE), "{:?}", bus.last_problem());
    bus
}

fn two_buses() -> (Bus, Bus) {
    let broker = MemoryBroker::new();
    (connected(broker.clone()), connected(broker))
}

/// A cache that holds the keys 0 to 9.
fn numbers(bus: &Bus) -> Cache<u32, u32> {
    let cache = Cache::builder().name("numbers").build_on(bus);
    fill(&cache);
    cache
}

fn fill<S: std::hash::BuildHasher>(cache: &Cache<u32, u32, S>) {
    cache.local().extend((0..10).map(|key| (key, key)));
}

fn missing(cache: &Cache<u32, u32>) -> Vec<u32> {
    (0..10).filter(|key| !cache.contains_key(key)).collect()
}

/// Waits until `to` has applied all that `from` has published.
fn settle(from: &Bus, to: &Bus) {
    // The receiver's codec sees the marker itself. An entry's removal could also come from a gap that is still being handled.
    let (arrive, arrived) = mpsc::channel();
    let decode = move |text: &str| arrive.send(()).map(|()| text.to_owned());
    let marker = || Cache::<String, ()>::builder().name("marker");
    let sender = marker().build_on(from);
    let _receiver = marker().build_on_with(to, Link::with_codec(String::clone, decode));
    assert!(from.flush(PATIENCE));
    sender.invalidate("marker");
    arrived.recv_timeout(PATIENCE).expect("the marker arrives");
}
