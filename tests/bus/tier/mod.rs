//! The shared tier, on real servers.

mod deployments;
mod history;
mod invalidation;
mod leases;
mod loading;
mod outages;
mod values;

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use secondhand::bus::{RedisBroker, SharedTier, SharedTierBuilder};
use secondhand::{Builder, Cache, LoadingBuilder, LoadingCache};

use crate::PATIENCE;
use crate::server::Server;
use crate::support::eventually;

type Error = &'static str;
type Rows = LoadingCache<u32, u32, Error>;

/// Keys from this one on have no row.
const ABSENT: u32 = 1_000_000;

/// No time-out passes because the machine is busy.
fn patient() -> SharedTierBuilder {
    SharedTier::builder().timeout(PATIENCE).lease(PATIENCE)
}

fn broker(server: &Server) -> RedisBroker {
    RedisBroker::open(&server.url()).unwrap().timeout(PATIENCE).stall_timeout(PATIENCE)
}

fn connected(builder: SharedTierBuilder, broker: RedisBroker) -> SharedTier {
    let tier = builder.build(broker);
    assert!(tier.wait_until_connected(PATIENCE), "{:?}", tier.bus().last_problem());
    tier
}

fn tier(server: &Server) -> SharedTier {
    connected(patient(), broker(server))
}

fn rows() -> Builder<u32, u32> {
    Cache::builder().name("rows")
}

/// Each row's tag is the last digit of its key.
fn tagged_rows() -> Builder<u32, u32> {
    rows().tags(|key, _| [key % 10])
}

/// A database in which every row has the same value.
#[derive(Clone, Default)]
struct Database(Arc<Tables>);

#[derive(Default)]
struct Tables {
    value: AtomicU32,
    loads: AtomicU32,
    /// The next load stops here after it has read its rows, and ends as it is told.
    gate: Mutex<Option<mpsc::Receiver<Result<(), Error>>>>,
}

impl Database {
    fn attach(&self, builder: Builder<u32, u32>) -> LoadingBuilder<u32, u32, Error> {
        let tables = Arc::clone(&self.0);
        builder.bulk_loader(move |keys| {
            let (value, gate) = (tables.value.load(SeqCst), tables.gate.lock().unwrap().take());
            tables.loads.fetch_add(keys.len() as u32, SeqCst);
            gate.map_or(Ok(()), |gate| gate.recv().unwrap_or(Ok(())))?;
            Ok(keys.into_iter().filter(|key| *key < ABSENT).map(move |key| (key, value)))
        })
    }

    fn node(&self, server: &Server) -> Node {
        self.node_on(tier(server), tagged_rows())
    }

    fn node_on(&self, tier: SharedTier, builder: Builder<u32, u32>) -> Node {
        Node { rows: self.attach(builder).build_shared(&tier), tier }
    }

    fn set(&self, value: u32) {
        self.0.value.store(value, SeqCst);
    }

    fn loads(&self) -> u32 {
        self.0.loads.load(SeqCst)
    }

    /// Begins a load on another thread, and returns once that has read its row.
    fn slow_load(&self, node: &Node, key: u32) -> SlowLoad {
        let (gate, waiting) = mpsc::channel();
        *self.0.gate.lock().unwrap() = Some(waiting);
        let before = self.loads();
        let caller = node.ask(key);
        eventually("the load has read its row", || self.loads() > before);
        SlowLoad { gate, caller }
    }
}

struct SlowLoad {
    gate: Sender<Result<(), Error>>,
    caller: JoinHandle<Option<u32>>,
}

impl SlowLoad {
    fn end(self, outcome: Result<(), Error>) -> Option<u32> {
        self.gate.send(outcome).unwrap();
        self.caller.join().unwrap()
    }
}

/// What one process of a fleet has.
struct Node {
    rows: Rows,
    tier: SharedTier,
}

impl Node {
    /// Whatever it loads is in Redis when this returns.
    fn get(&self, key: u32) -> Option<u32> {
        let value = self.rows.get(&key).unwrap().into_value();
        self.flush();
        value
    }

    /// As `get`, without the local copy.
    fn reload(&self, key: u32) -> Option<u32> {
        self.rows.cache().local().invalidate(&key);
        self.get(key)
    }

    fn ask(&self, key: u32) -> JoinHandle<Option<u32>> {
        let rows = self.rows.clone();
        thread::spawn(move || rows.get(&key).ok()?.into_value())
    }

    #[track_caller]
    fn flush(&self) {
        assert!(self.tier.flush(PATIENCE), "{:?}", self.tier.bus().last_problem());
    }

    fn has(&self, key: u32) -> bool {
        self.rows.cache().contains_key(&key)
    }
}

/// The name in Redis of the state of the cache `rows`, on one server.
const STATE: &str = "secondhand:{0}:10:secondhand/4:rows";

/// The name in Redis of one of its keys.
fn entry(key: u32) -> String {
    format!("{STATE}/{key}")
}
