//! Eight cold processes ask for the same 10,000 keys, with a shared tier in a real Redis on loopback and without.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --features redis --bin shared-tier
//! ```

#[allow(dead_code, reason = "each program uses only some of this")]
#[path = "../../../tests/support/redis.rs"]
mod server;

use std::convert::Infallible;
use std::io::{BufRead, BufReader, Write, stdin};
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use rand::rngs::StdRng;
use rand::{SeedableRng, seq::SliceRandom};
use secondhand::Cache;
use secondhand::bus::{RedisBroker, SharedTier};
use secondhand_benches::process::{answer, name, warn_if_debug};
use server::Server;
use tokio::task::JoinSet;

const PROCESSES: u64 = 8;
const KEYS: u64 = 10_000;
const TASKS: usize = 100;
const VALUE_BYTES: usize = 200;
const QUERY_TIME: Duration = Duration::from_millis(2);
const PATIENCE: Duration = Duration::from_secs(60);

static LOADS: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Callers {
    /// 100 tasks, with the same keys at the same time in every process.
    InStep,
    /// 100 tasks, with the keys in another order in each process.
    Shuffled,
    /// One task, so that each miss has a round trip to itself.
    OneByOne,
    /// One call of `get_many`.
    AllAtOnce,
}

#[derive(Parser)]
struct Arguments {
    #[arg(hide = true, requires = "callers")]
    url: Option<String>,
    #[arg(hide = true)]
    callers: Option<Callers>,
    #[arg(hide = true, long)]
    without_tier: bool,
}

fn main() -> Result<()> {
    if let Arguments { url: Some(url), callers: Some(callers), without_tier } = Arguments::parse() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        return runtime.block_on(serve(&url, callers, without_tier));
    }
    warn_if_debug();
    println!(
        "| Callers in each process | Tier | Loads for each key | Time | Round trips, each process | Redis's CPU, each miss | Redis's bytes in and out, each miss |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|");
    let server = Server::start(&[]);
    for (title, callers, tier) in [
        ("100 tasks, in step", Callers::InStep, "none"),
        ("100 tasks, in step", Callers::InStep, "cold"),
        ("100 tasks, shuffled", Callers::Shuffled, "cold"),
        ("one `get_many`", Callers::AllAtOnce, "cold"),
        ("100 tasks, shuffled", Callers::Shuffled, "warm"),
        ("one task", Callers::OneByOne, "warm"),
    ] {
        if tier == "cold" {
            server.cli(&["FLUSHALL"]);
        }
        let before = usage(&server)?;
        let (time, [loads, round_trips]) = run_fleet(&server.url(), callers, tier == "none")?;
        let after = usage(&server)?;
        let [cpu, bytes_in, bytes_out] =
            [0, 1, 2].map(|place| (after[place] - before[place]) / (PROCESSES * KEYS) as f64);
        println!(
            "| {title} | {tier} | {:.3} | {} ms | {:.0} | {:.0} µs | {bytes_in:.0} and {bytes_out:.0} |",
            loads / KEYS as f64,
            time.as_millis(),
            round_trips / PROCESSES as f64,
            cpu * 1e6,
        );
    }
    Ok(())
}

/// The server's seconds of CPU, and its bytes in and out.
fn usage(server: &Server) -> Result<[f64; 3]> {
    let info = server.cli(&["INFO"]);
    let figure = |name| {
        let text = info
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .context("`INFO` lacks a figure")?;
        anyhow::Ok(text.trim().parse::<f64>()?)
    };
    Ok([
        figure("used_cpu_sys:")? + figure("used_cpu_user:")?,
        figure("total_net_input_bytes:")?,
        figure("total_net_output_bytes:")?,
    ])
}

/// Returns the time from when all had connected, and the sums of their answers.
fn run_fleet(url: &str, callers: Callers, without_tier: bool) -> Result<(Duration, [f64; 2])> {
    let mut fleet = Vec::new();
    for _ in 0..PROCESSES {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([url, &name(&callers)]).args(without_tier.then_some("--without-tier"));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut lines = BufReader::new(child.stdout.take().context("it has no output")?).lines();
        lines.next().context("a process did not connect")??;
        fleet.push((child, lines));
    }
    let start = Instant::now();
    for (child, _) in &fleet {
        writeln!(child.stdin.as_ref().context("it has no input")?)?;
    }
    let mut sums = [0.0; 2];
    for (_, lines) in &mut fleet {
        let line = lines.next().context("a process failed")??;
        for (sum, number) in sums.iter_mut().zip(line.split(' ')) {
            *sum += number.parse::<f64>()?;
        }
    }
    let time = start.elapsed();
    for (mut child, _) in fleet {
        ensure!(child.wait()?.success(), "a process failed");
    }
    Ok((time, sums))
}

async fn serve(url: &str, callers: Callers, without_tier: bool) -> Result<()> {
    let tier = SharedTier::new(RedisBroker::open(url)?);
    ensure!(tier.wait_until_connected(PATIENCE), "{:?}", tier.bus().last_problem());
    let load = |keys: Vec<u64>| async {
        LOADS.fetch_add(keys.len() as u64, Relaxed);
        tokio::time::sleep(QUERY_TIME).await;
        Ok::<_, Infallible>(keys.into_iter().map(|key| (key, "x".repeat(VALUE_BYTES))))
    };
    let runtime = tokio::runtime::Handle::current();
    let builder = Cache::<u64, String>::builder().name("rows").time_to_live(10 * PATIENCE);
    let builder = builder.bulk_loader_async(move |task| drop(runtime.spawn(task)), load);
    let cache =
        if without_tier { builder.build_on(tier.bus()) } else { builder.build_shared(&tier) };
    let mut keys = Vec::from_iter(0..KEYS);
    if callers == Callers::Shuffled {
        keys.shuffle(&mut StdRng::seed_from_u64(std::process::id().into()));
    }
    println!("connected");
    stdin().read_line(&mut String::new())?;

    let mut tasks = JoinSet::new();
    if callers == Callers::AllAtOnce {
        cache.get_many_async(&keys).await;
    } else {
        let count = if callers == Callers::OneByOne { 1 } else { TASKS };
        for keys in keys.chunks(keys.len() / count).map(<[u64]>::to_vec) {
            let cache = cache.clone();
            tasks.spawn(async move {
                for key in keys {
                    let _ = cache.get_async(&key).await;
                }
            });
        }
    }
    tasks.join_all().await;
    ensure!(cache.cache().len() == keys.len() && tier.flush(PATIENCE), "a key was not loaded");
    answer(&[LOADS.load(Relaxed) as f64, tier.stats().round_trips as f64])
}
