//! Seeded histories of writers, loaders and invalidations in several processes, while those and Redis are harmed.
//!
//! The database is another Redis, which nothing harms. A row is a counter. Once a writer has had an invalidation confirmed, it
//! notes the row's count as that row's *floor*. The rules are these:
//!
//! 1. A miss that begins after a floor has been noted is never answered with less.
//! 2. Once the writers have stopped, no process keeps a copy that is below its floor.
//! 3. Once the harm has stopped, the fleet loads a new key once.
//! 4. Every call is answered.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write, stdin};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{env, thread};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use redis::{Client, Cmd, Connection, FromRedisValue};
use secondhand::bus::{RedisBroker, SharedTier};
use secondhand::{Cache, LoadingCache};

use crate::PATIENCE;
use crate::deployments::{has_role, primary_and_replica, sentinels_of};
use crate::server::Server;
use crate::support::{eventually, ms, seeds};

/// A node's seed, its kind, and the URLs of the database and of Redis.
const NODE: &str = "SECONDHAND_TEST_NODE";
const ROWS: u32 = 48;
const TENANTS: u32 = 6;
const NEW_KEYS: std::ops::Range<u32> = 1_000..1_100;

/// A row's count, and enough else that Redis runs out of room.
type Row = (u64, String);

fn query<T: FromRedisValue>(url: &str, command: Cmd) -> T {
    thread_local!(static CONNECTIONS: RefCell<Vec<(String, Connection)>> = RefCell::default());
    CONNECTIONS.with_borrow_mut(|open| {
        if open.iter().all(|(other, _)| other != url) {
            open.push((url.to_owned(), Client::open(url).unwrap().get_connection().unwrap()));
        }
        command.query(&mut open.iter_mut().find(|(other, _)| other == url).unwrap().1).unwrap()
    })
}

fn read_row(database: &str, key: u32) -> Row {
    let count: u64 = query(database, Cmd::hincr("rows", key, 0));
    query::<()>(database, Cmd::hincr("loads", key, 1));
    // The pause lets a writer overtake the load.
    thread::sleep(ms(u64::from(key) % 8));
    (count, "x".repeat(8_000))
}

struct Node {
    database: String,
    tier: SharedTier,
    rows: LoadingCache<u32, Row, ()>,
    /// The Redis that its loader fills by hand with no lease, if it has the classic race.
    by_hand: Option<String>,
}

impl Node {
    fn new(kind: &str, database: &str, urls: &[&str]) -> Self {
        let broker = if kind == "sentinel" {
            RedisBroker::open_sentinel(urls, "Main")
        } else {
            RedisBroker::open(urls[0])
        };
        let tier = SharedTier::new(broker.unwrap().stall_timeout(Duration::from_secs(5)));
        let by_hand = (kind == "by-hand").then(|| urls[0].to_owned());
        let (source, redis) = (database.to_owned(), by_hand.clone());
        let builder =
            Cache::builder().name("rows").tags(|key: &u32, _| [key % TENANTS]).loader(move |key| {
                let Some(redis) = &redis else { return Ok(read_row(&source, key)) };
                Ok(query::<Option<u64>>(redis, Cmd::get(key))
                    .map(|count| (count, String::new()))
                    .unwrap_or_else(|| {
                        let row = read_row(&source, key);
                        query::<()>(redis, Cmd::set(key, row.0));
                        row
                    }))
            });
        let rows = if by_hand.is_some() {
            builder.build_on(tier.bus())
        } else {
            builder.build_shared(&tier)
        };
        Self { database: database.to_owned(), tier, rows, by_hand }
    }

    fn floor(&self, key: u32) -> u64 {
        query::<Option<u64>>(&self.database, Cmd::zscore("floors", key)).unwrap_or(0)
    }

    fn read(&self, random: &mut StdRng) {
        let keys =
            Vec::from_iter((0..random.random_range(1..4)).map(|_| random.random_range(0..ROWS)));
        let floors = Vec::from_iter(keys.iter().map(|key| self.floor(*key)));
        keys.iter().for_each(|key| _ = self.rows.cache().local().invalidate(key));
        for ((key, floor), answer) in keys.iter().zip(floors).zip(self.rows.get_many(&keys)) {
            let (count, _) = answer.unwrap().into_value().unwrap();
            if count < floor {
                query::<()>(
                    &self.database,
                    Cmd::rpush("faults", format!("row {key} was {count} after {floor}")),
                );
            }
        }
        query::<()>(&self.database, Cmd::incr("reads", 1));
    }

    fn write(&self, random: &mut StdRng) {
        let (key, kind, cache) =
            (random.random_range(0..ROWS), random.random_range(0..40), self.rows.cache());
        let is_changed = |other: &u32| match kind {
            0 => true,
            1..5 => other % TENANTS == key % TENANTS,
            _ => *other == key,
        };
        let change = |key| (key, query::<u64>(&self.database, Cmd::hincr("rows", key, 1)));
        let counts = Vec::from_iter((0..ROWS).filter(is_changed).map(change));
        if let Some(redis) = &self.by_hand {
            counts.iter().for_each(|(key, _)| query::<()>(redis, Cmd::del(key)));
        }
        match kind {
            0 => cache.clear(),
            1..5 => _ = cache.invalidate_tag(key % TENANTS),
            // It has no life, since this process's own value may be older than another writer's.
            5..10 => {
                _ = cache.insert_with(
                    key,
                    (counts[0].1, String::new()),
                    secondhand::Options::new().ttl(Duration::ZERO),
                )
            }
            _ => _ = cache.invalidate(&key),
        }
        if self.tier.flush(ms(200)) {
            for (key, count) in counts {
                query::<()>(
                    &self.database,
                    redis::cmd("ZADD").arg(("floors", "GT", count, key)).clone(),
                );
            }
            query::<()>(&self.database, Cmd::incr("confirmed", 1));
        }
    }

    /// It works until it is given a line, and then takes a step for each further one.
    fn run(&self, seed: u64) {
        let mut orders = stdin().lines();
        let mut next_order = || orders.next().unwrap_or_else(|| std::process::exit(0));
        let is_stopped = &AtomicBool::new(false);
        thread::scope(|scope| {
            for (number, (step, pause)) in (0..).zip([
                (Self::write as fn(&Self, &mut StdRng), 12),
                (Self::read, 2),
                (Self::read, 2),
            ]) {
                scope.spawn(move || {
                    let mut random = StdRng::seed_from_u64(3 * seed + number);
                    while !is_stopped.load(SeqCst) {
                        step(self, &mut random);
                        thread::sleep(ms(random.random_range(0..pause)));
                    }
                });
            }
            next_order().unwrap();
            is_stopped.store(true, SeqCst);
        });
        assert!(self.tier.flush(PATIENCE) && self.tier.wait_until_connected(PATIENCE));
        println!("node stopped");

        next_order().unwrap();
        eventually("no copy is stale", || {
            (0..ROWS)
                .all(|key| self.rows.get(&key).unwrap().into_value().unwrap().0 >= self.floor(key))
        });
        println!("node right");

        next_order().unwrap();
        let before = self.tier.stats();
        assert!(self.rows.get_many(&Vec::from_iter(NEW_KEYS)).iter().all(Result::is_ok));
        assert!(self.tier.flush(PATIENCE));
        let after = self.tier.stats();
        println!(
            "node {}",
            after.bypassed + after.refused + after.failures
                - before.bypassed
                - before.refused
                - before.failures
        );
    }
}

/// In a process that a test has started, this does not return.
fn be_a_node_if_told() {
    let Ok(settings) = env::var(NODE) else { return };
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    let [seed, kind, database, urls @ ..] = &Vec::from_iter(settings.split(' '))[..] else {
        panic!("{settings}")
    };
    Node::new(kind, database, urls).run(seed.parse().unwrap());
    stdin().lines().count();
    std::process::exit(0);
}

struct Process(Child, BufReader<ChildStdout>);

impl Process {
    fn start(seed: u64, settings: &str) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .args(["history::the_rules_hold", "--nocapture"])
            .env(NODE, format!("{seed} {settings}"));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        Self(child, output)
    }

    fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.0.id())])
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Has every process take its next step, and returns their answers.
fn step(fleet: &mut [Process]) -> Vec<String> {
    fleet.iter().for_each(|process| writeln!(process.0.stdin.as_ref().unwrap()).unwrap());
    let answer = |process: &mut Process| {
        (&mut process.1).lines().find_map(|line| Some(line.ok()?.split_once("node ")?.1.to_owned()))
    };
    fleet.iter_mut().map(|process| answer(process).expect("a process has failed")).collect()
}

fn count(database: &Server, name: &str) -> u64 {
    query::<Option<u64>>(&database.url(), Cmd::get(name)).unwrap_or(0)
}

fn wait_for(database: &Server, more: u64, name: &str) {
    let goal = count(database, name) + more;
    eventually(name, || count(database, name) >= goal);
}

fn faults(database: &Server) -> Vec<String> {
    query(&database.url(), Cmd::lrange("faults", 0, 9))
}

#[test]
fn the_rules_hold_through_kills_pauses_eviction_and_a_failover() {
    be_a_node_if_told();
    for seed in seeds(1) {
        let mut random = StdRng::seed_from_u64(seed);
        let (database, (mut primary, replica)) = (Server::start(&[]), primary_and_replica());
        let sentinels = sentinels_of(&primary);
        let urls = Vec::from_iter(sentinels.iter().map(Server::url)).join(" ");
        let start = |random: &mut StdRng| {
            Process::start(
                random.random::<u32>().into(),
                &format!("sentinel {} {urls}", database.url()),
            )
        };
        let mut fleet = [(); 4].map(|()| start(&mut random));
        let failover_at = random.random_range(4..12);
        let mut evicted = 0;
        for turn in 0..16 {
            wait_for(&database, 30, "confirmed");
            if turn == failover_at {
                primary.kill();
                wait_for(&database, 100, "reads");
                eventually("the replica is promoted", || has_role(&replica, "master"));
                continue;
            }
            let (server, node) = (
                if turn < failover_at { &primary } else { &replica },
                random.random_range(0..fleet.len()),
            );
            match (turn + seed) % 4 {
                0 => fleet[node] = start(&mut random),
                1 => {
                    fleet[node].signal("STOP");
                    wait_for(&database, 60, "confirmed");
                    fleet[node].signal("CONT");
                }
                2 => {
                    server.signal("STOP");
                    wait_for(&database, 20, "reads");
                    server.signal("CONT");
                }
                _ => {
                    let figure = |name| {
                        let info = server.cli(&["INFO"]);
                        info.lines()
                            .find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok())
                            .unwrap()
                    };
                    let limit =
                        figure("used_memory:") - figure("mem_not_counted_for_evict:") - 100_000;
                    server.cli(&[
                        "CONFIG",
                        "SET",
                        "maxmemory-policy",
                        "allkeys-random",
                        "maxmemory",
                        &limit.to_string(),
                    ]);
                    wait_for(&database, 60, "confirmed");
                    server.cli(&["CONFIG", "SET", "maxmemory", "0"]);
                    evicted += figure("evicted_keys:");
                }
            }
        }
        wait_for(&database, 30, "confirmed");
        assert_eq!(step(&mut fleet), ["stopped"; 4]);
        assert_eq!(faults(&database), [""; 0], "seed {seed}");
        assert_eq!(step(&mut fleet), ["right"; 4]);
        // On a busy machine a time-out may still pass, and then the rule allows for another load.
        let excused: u64 = step(&mut fleet).iter().map(|count| count.parse::<u64>().unwrap()).sum();
        let loads: u64 =
            NEW_KEYS.map(|key| query::<u64>(&database.url(), Cmd::hget("loads", key))).sum();
        assert!(
            evicted > 0 && loads <= NEW_KEYS.len() as u64 + excused,
            "{evicted} {loads} {excused}"
        );
        println!(
            "seed {seed}: {} reads, {} confirmed, {evicted} evicted, {loads} loads",
            count(&database, "reads"),
            count(&database, "confirmed")
        );
    }
}

#[test]
fn the_check_catches_a_loader_that_fills_redis_without_a_lease() {
    let (database, server) = (Server::start(&[]), Server::start(&[]));
    let _fleet = [0, 1]
        .map(|seed| Process::start(seed, &format!("by-hand {} {}", database.url(), server.url())));
    eventually("an old row is served", || !faults(&database).is_empty());
}
