//! Four processes share a tier in Redis. They load 1,000 rows once between them, and after a tenant's rows have changed they
//! load only those.
//!
//! ```sh
//! cargo run --features shared-tier --example fleet
//! ```
//!
//! It starts a Redis of its own on this machine, with the help of `scripts/redis`. To use another, give its URL.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/support/redis.rs"]
mod redis_server;

use std::convert::Infallible;
use std::error::Error;
use std::process::{self, Command};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{env, thread};

use secondhand::bus::{RedisBroker, SharedTier};
use secondhand::{Cache, LoadingCache};

const PATIENCE: Duration = Duration::from_secs(10);

type Outcome<T> = Result<T, Box<dyn Error>>;

static ROWS_LOADED: AtomicUsize = AtomicUsize::new(0);

/// It stands for a query of a database.
fn query_names(ids: Vec<u32>) -> Result<Vec<(u32, String)>, Infallible> {
    ROWS_LOADED.fetch_add(ids.len(), Relaxed);
    thread::sleep(Duration::from_millis(20));
    Ok(ids.into_iter().map(|id| (id, format!("user {id}"))).collect())
}

fn connect(url: &str) -> Outcome<(SharedTier, LoadingCache<u32, String, Infallible>)> {
    let tier = SharedTier::new(RedisBroker::open(url)?.channel("secondhand-example"));
    if !tier.wait_until_connected(PATIENCE) {
        return Err(tier
            .bus()
            .last_problem()
            .map_or_else(|| "Redis does not answer".into(), Into::into));
    }
    let names = Cache::builder()
        .name("names")
        .time_to_live(Duration::from_secs(60))
        .tags(|id: &u32, _| [format!("tenant:{}", id % 10)])
        .bulk_loader(query_names)
        .build_shared(&tier);
    Ok((tier, names))
}

/// What each process of the fleet does.
fn serve(url: &str) -> Outcome<()> {
    let (tier, names) = connect(url)?;
    for page in Vec::from_iter(0..1_000).chunks(100) {
        names.get_many(page).into_iter().try_for_each(|answer| answer.map(drop))?;
    }
    let (loaded, shared) = (ROWS_LOADED.load(Relaxed), tier.stats().hits);
    println!("  process {} loaded {loaded} rows, and got {shared} from Redis", process::id());
    Ok(())
}

fn start_fleet(url: &str) -> Outcome<()> {
    let program = env::current_exe()?;
    let fleet = [(); 4].map(|()| Command::new(&program).args([url, "serve"]).spawn());
    for process in fleet {
        process?.wait()?.success().then_some(()).ok_or("a process failed")?;
    }
    Ok(())
}

fn show(url: &str) -> Outcome<()> {
    println!("Four cold processes ask for the same 1,000 rows:");
    start_fleet(url)?;

    let (tier, names) = connect(url)?;
    names.cache().invalidate_tag("tenant:7");
    tier.flush(PATIENCE).then_some(()).ok_or("the invalidation was not confirmed")?;
    println!("One tenant's 100 rows are invalidated, and four new processes start:");
    start_fleet(url)
}

fn main() -> Outcome<()> {
    match &Vec::from_iter(env::args().skip(1))[..] {
        [] => show(&redis_server::Server::start(&[]).url()),
        [url] => show(url),
        [url, role] if role == "serve" => serve(url),
        _ => Err("usage: fleet [REDIS_URL]".into()),
    }
}
