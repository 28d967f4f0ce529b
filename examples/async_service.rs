//! An async service that stays up while its database fails, hangs and recovers.
//!
//! ```sh
//! cargo run --example async_service --features tokio
//! ```
//!
//! Each phase sends 50 requests every 10 ms, and the table shows what those callers saw.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use secondhand::{Cache, LoadingCache};
use tokio::task::JoinSet;
use tokio::time::sleep;

/// The database has no row for the last of these.
const ITEMS: [&str; 5] = ["tea", "coffee", "cocoa", "juice", "moon rock"];

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[derive(Clone, Copy, Debug, Default)]
enum Health {
    #[default]
    Healthy,
    Failing,
    Slow,
}

#[derive(Default)]
struct Database {
    health: Mutex<Health>,
    calls: AtomicU64,
}

impl Database {
    async fn prices(self: Arc<Self>, items: Vec<String>) -> io::Result<Vec<(String, u64)>> {
        self.calls.fetch_add(1, Relaxed);
        let health = *self.health.lock().unwrap();
        match health {
            Health::Healthy => sleep(ms(10)).await,
            Health::Slow => sleep(ms(400)).await,
            Health::Failing => return Err(io::ErrorKind::ConnectionRefused.into()),
        }
        Ok(items.into_iter().filter(|item| item != "moon rock").map(|item| (item, 499)).collect())
    }
}

type Prices = LoadingCache<String, u64, io::Error>;

fn cache_in_front_of(database: Arc<Database>) -> Prices {
    Cache::builder()
        .max_capacity(10_000)
        .time_to_live(ms(300))
        .ttl_jitter(0.1)
        .absence_ttl(ms(10_000))
        .stale_on_error(ms(60_000))
        .stale_on_slow_load(ms(30))
        .retry_backoff(ms(100), ms(500))
        .bulk_loader_async(tokio::spawn, move |items| Arc::clone(&database).prices(items))
        .load_timeout(ms(2_000))
        .refresh_before_expiry(0.2)
        .build()
}

/// What the callers of one phase saw.
#[derive(Default)]
struct Seen {
    fresh: u64,
    stale: u64,
    absent: u64,
    errors: u64,
    longest_wait: Duration,
}

async fn send_requests(prices: &Prices) -> Seen {
    let mut requests = JoinSet::new();
    for _ in 0..100 {
        for item in ITEMS.into_iter().cycle().take(50) {
            let (prices, started) = (prices.clone(), Instant::now());
            requests.spawn(async move { (prices.get_async(item).await, started.elapsed()) });
        }
        sleep(ms(10)).await;
    }
    let mut seen = Seen::default();
    for (answer, waited) in requests.join_all().await {
        seen.longest_wait = seen.longest_wait.max(waited);
        *match answer {
            Ok(answer) if answer.is_stale() => &mut seen.stale,
            Ok(answer) if answer.value().is_some() => &mut seen.fresh,
            Ok(_) => &mut seen.absent,
            Err(_) => &mut seen.errors,
        } += 1;
    }
    seen
}

#[tokio::main]
async fn main() {
    let database = Arc::new(Database::default());
    let prices = cache_in_front_of(Arc::clone(&database));
    println!("database   fresh  stale  absent  errors  longest wait  calls to the database");
    for health in [Health::Healthy, Health::Failing, Health::Slow, Health::Healthy] {
        *database.health.lock().unwrap() = health;
        let Seen { fresh, stale, absent, errors, longest_wait } = send_requests(&prices).await;
        let (health, millis) = (format!("{health:?}"), longest_wait.as_millis());
        let calls = database.calls.swap(0, Relaxed);
        println!(
            "{health:<9} {fresh:>6} {stale:>6} {absent:>7} {errors:>7} {millis:>10} ms {calls:>22}"
        );
    }
}
