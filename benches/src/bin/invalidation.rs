//! Invalidations through a real Redis on loopback: their rate and delay, and what a bus costs reads.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --features redis --bin invalidation
//! ```

#[allow(dead_code, reason = "each program uses only some of this")]
#[path = "../../../tests/support/redis.rs"]
mod server;

use std::hint::black_box;
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use secondhand::Cache;
use secondhand::bus::{Bus, RedisBroker};
use secondhand_benches::stats::{median, quantile};
use server::Server;

const KEYS: u64 = 100_000;
const SUBSCRIBERS: usize = 8;
const ROUNDS: usize = 5;
const PATIENCE: Duration = Duration::from_secs(60);

fn main() -> Result<()> {
    let server = Server::start(&[]);
    let connect = |_| {
        let bus = Bus::new(RedisBroker::open(&server.url())?.timeout(PATIENCE));
        ensure!(bus.wait_until_connected(PATIENCE), "{:?}", bus.last_problem());
        Ok(bus)
    };
    let buses = (0..=SUBSCRIBERS).map(connect).collect::<Result<Vec<_>>>()?;
    let (sender, subscribers) = (&buses[0], &buses[1..]);

    let round = |_| {
        Ok([burst(sender, subscribers)?, raw_burst(&server.url())?]
            .map(|time| KEYS as f64 / time.as_secs_f64()))
    };
    let rates = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    let [ours, raw] = [0, 1].map(|side| median(rates.iter().map(|pair| pair[side])));
    let ratio = median(rates.iter().map(|[ours, raw]| ours / raw));
    println!("| Measure | Result |\n|---|--:|");
    println!(
        "| Keys a second, until {SUBSCRIBERS} subscribers have removed all {KEYS} | {ours:.0} |"
    );
    println!("| Keys a second by pipelined `PUBLISH`, with a message for each | {raw:.0} |");
    println!("| The first over the second | {ratio:.1} |");

    let delays = delays(sender, subscribers)?;
    for (rank, name) in [(500_000, "median"), (990_000, "99th percentile")] {
        println!("| One key, until the last listener: {name} | {} µs |", quantile(&delays, rank));
    }
    println!("| Reads with a bus, over reads without | {:.2} |", read_ratio(sender));
    Ok(())
}

/// The time from the first invalidation until every subscriber has removed every key.
fn burst(sender: &Bus, subscribers: &[Bus]) -> Result<Duration> {
    let build = |bus| Cache::<u64, u64>::builder().name("burst").build_on(bus);
    let (ours, theirs) = (build(sender), Vec::from_iter(subscribers.iter().map(build)));
    // The extra key would go if a subscriber cleared rather than heard each key.
    theirs.iter().for_each(|cache| (0..=KEYS).for_each(|key| _ = cache.local().insert(key, key)));
    let start = Instant::now();
    (0..KEYS).for_each(|key| _ = ours.invalidate(&key));
    while theirs.iter().any(|cache| cache.len() > 1) {
        ensure!(start.elapsed() < PATIENCE, "invalidations were lost");
        thread::sleep(Duration::from_micros(200));
    }
    ensure!(theirs.iter().all(|cache| cache.contains_key(&KEYS)), "a subscriber cleared");
    Ok(start.elapsed())
}

/// The same, with a message for each key and subscribers that only read them.
fn raw_burst(url: &str) -> Result<Duration> {
    let (client, ready) = (redis::Client::open(url)?, Barrier::new(SUBSCRIBERS + 1));
    let subscribe = || {
        let mut connection = client.get_connection().expect("the server is up");
        let mut subscription = connection.as_pubsub();
        subscription.subscribe("raw").expect("the server is up");
        subscription.set_read_timeout(Some(PATIENCE)).expect("it is not zero");
        ready.wait();
        (0..KEYS).for_each(|_| drop(subscription.get_message().expect("no message is lost")));
    };
    let mut connection = client.get_connection()?;
    let start = thread::scope(|scope| {
        (0..SUBSCRIBERS).for_each(|_| drop(scope.spawn(subscribe)));
        ready.wait();
        let start = Instant::now();
        for first in (0..KEYS).step_by(1_000) {
            let mut pipeline = redis::pipe();
            (first..first + 1_000).for_each(|key| _ = pipeline.publish("raw", key).ignore());
            pipeline.exec(&mut connection)?;
        }
        anyhow::Ok(start)
    })?;
    Ok(start.elapsed())
}

/// Sorted microseconds, from invalidating one key until all the listeners have seen it go.
fn delays(sender: &Bus, subscribers: &[Bus]) -> Result<Vec<u64>> {
    let (tell, told) = mpsc::channel();
    let build = |bus| {
        let tell = tell.clone();
        Cache::builder()
            .name("delay")
            .on_removal(move |_: &u64, _: &u64, _| _ = tell.send(()))
            .build_on(bus)
    };
    let (ours, theirs) = (build(sender), Vec::from_iter(subscribers.iter().map(build)));
    let mut delays = Vec::new();
    for key in 0..2_000 {
        theirs.iter().for_each(|cache| _ = cache.local().insert(key, key));
        let start = Instant::now();
        ours.invalidate(&key);
        (0..SUBSCRIBERS).try_for_each(|_| told.recv_timeout(PATIENCE))?;
        delays.push(start.elapsed().as_micros() as u64);
    }
    delays.sort_unstable();
    Ok(delays)
}

/// The median of neighbouring pairs, over several pairs of caches, since each has its own layout.
fn read_ratio(bus: &Bus) -> f64 {
    let pass = |cache: &Cache<u64, u64>| {
        let start = Instant::now();
        (0..KEYS).for_each(|key| _ = black_box(cache.get(&(key % 10_000))));
        start.elapsed().as_secs_f64()
    };
    median((0..20).flat_map(|_| {
        let (linked, plain) = (Cache::builder().name("reads").build_on(bus), Cache::unbounded());
        (0..10_000).for_each(|key| _ = (linked.local().insert(key, key), plain.insert(key, key)));
        [(); 5].map(|()| {
            let [first, second, third, fourth] = [&plain, &linked, &linked, &plain].map(pass);
            (first + fourth) / (second + third)
        })
    }))
}
