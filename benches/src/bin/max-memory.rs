//! How much memory a full cache takes under churn, over the limit that it was given, for several kinds of value.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --features memory --bin max-memory
//! ```

use std::alloc::{GlobalAlloc, Layout, System};
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use clap::{Parser, ValueEnum};
use get_size2::GetSize;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Builder, Cache, json_heap_size};
use secondhand_benches::process::{self, name};
use serde_json::{Value, json};

/// The system's allocator. It counts the bytes that are asked for, and those that glibc hands out for them.
struct Counting([AtomicIsize; 2]);

impl Counting {
    fn count(&self, layout: Layout, sign: isize) {
        let usable = (layout.size() + 8).next_multiple_of(16).max(32) - 8;
        self.0[0].fetch_add(sign * layout.size() as isize, Relaxed);
        self.0[1].fetch_add(sign * usable as isize, Relaxed);
    }
}

// SAFETY: every call is passed on to the system's allocator.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.count(layout, 1);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        self.count(layout, -1);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting([AtomicIsize::new(0), AtomicIsize::new(0)]);

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Integers,
    Strings,
    Structs,
    Json,
    Bytes,
    Mixed,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Subject {
    Plain,
    Expiring,
    Moka,
    QuickCache,
}

/// Each figure comes from a fresh process, which writes new keys until four times what fits has gone through the cache.
#[derive(Parser)]
struct Args {
    /// The limits, in MiB
    #[arg(long, value_delimiter = ',', default_value = "16,160")]
    limits: Vec<u64>,
    /// The time to live of the caches that have one, in milliseconds
    #[arg(long, default_value_t = 60_000)]
    life: u64,
    /// Leave out moka and quick_cache
    #[arg(long)]
    alone: bool,
    #[arg(hide = true, requires = "subject")]
    kind: Option<Kind>,
    #[arg(hide = true)]
    subject: Option<Subject>,
}

#[derive(GetSize)]
struct User {
    name: String,
    email: String,
    roles: Vec<String>,
    address: Option<Box<Address>>,
}

#[derive(GetSize)]
struct Address {
    lines: Vec<String>,
    postcode: u32,
}

fn text(random: &mut SmallRng, lengths: std::ops::Range<usize>) -> String {
    "x".repeat(random.random_range(lengths))
}

fn user(random: &mut SmallRng) -> Arc<User> {
    let texts = |random: &mut SmallRng, most| {
        (0..random.random_range(0..most)).map(|_| text(random, 4..40)).collect()
    };
    let address = Some(Box::new(Address { lines: texts(random, 4), postcode: 0 }));
    Arc::new(User {
        name: text(random, 5..30),
        email: text(random, 15..40),
        roles: texts(random, 6),
        address,
    })
}

fn document(random: &mut SmallRng) -> Value {
    let items = Vec::from_iter(
        (0..random.random_range(0..5))
            .map(|sku| json!({ "sku": sku, "title": text(random, 5..40) })),
    );
    let labels = serde_json::Map::from_iter(
        (0..random.random_range(0..30)).map(|number| (format!("label{number}"), true.into())),
    );
    let document =
        json!({ "id": 7, "name": text(random, 5..30), "items": items, "labels": labels });
    serde_json::from_str(&document.to_string()).expect("it is JSON")
}

/// Returns the least and the most of each count of the allocator, and the resident bytes at the end, over the limit.
fn churn<K, V>(
    args: &Args,
    limit_ours: impl FnOnce(Builder<K, V>, u64) -> Builder<K, V>,
    peer_weight: fn(&K, &V) -> usize,
    entry: impl Fn(u64, &mut SmallRng) -> (K, V),
) -> Result<[f64; 5]>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    #[derive(Clone)]
    struct Weigher<F>(F);

    impl<K, V, F: Fn(&K, &V) -> usize> quick_cache::Weighter<K, V> for Weigher<F> {
        fn weight(&self, key: &K, value: &V) -> u64 {
            self.0(key, value) as u64
        }
    }

    let limit = args.limits[0] << 20;
    let resident = || {
        memory_stats::memory_stats()
            .map(|stats| stats.physical_mem as f64)
            .context("no resident size")
    };
    let (resident_before, before) =
        (resident()?, ALLOCATOR.0.each_ref().map(|count| count.load(Relaxed)));
    let mut random = SmallRng::seed_from_u64(0);
    // It returns how many entries the cache has.
    let insert: Box<dyn Fn(K, V) -> u64> = match args.subject.context("no subject")? {
        Subject::Moka => {
            let weigher = move |key: &K, value: &V| peer_weight(key, value) as u32;
            let cache = moka::sync::Cache::builder().max_capacity(limit).weigher(weigher).build();
            Box::new(move |key, value| (cache.insert(key, value), cache.entry_count()).1)
        }
        Subject::QuickCache => {
            let (key, value) = entry(0, &mut random);
            let entries = limit as usize / peer_weight(&key, &value);
            let cache =
                quick_cache::sync::Cache::with_weighter(entries, limit, Weigher(peer_weight));
            Box::new(move |key, value| (cache.insert(key, value), cache.len() as u64).1)
        }
        ours => {
            let life = if ours == Subject::Expiring {
                Duration::from_millis(args.life)
            } else {
                Duration::MAX
            };
            let cache = limit_ours(Cache::builder().time_to_live(life), limit).build();
            Box::new(move |key, value| (cache.insert(key, value), cache.len() as u64).1)
        }
    };
    let (mut figures, mut most_entries) = ([f64::MAX, 0.0, f64::MAX, 0.0, 0.0], 256);
    for number in 0.. {
        let (key, value) = entry(number, &mut random);
        most_entries = insert(key, value).max(most_entries);
        if number > 4 * most_entries {
            break;
        }
        for count in (0..2).filter(|_| number > 2 * most_entries) {
            let bytes = (ALLOCATOR.0[count].load(Relaxed) - before[count]) as f64;
            figures[2 * count] = bytes.min(figures[2 * count]);
            figures[2 * count + 1] = bytes.max(figures[2 * count + 1]);
        }
    }
    figures[4] = resident()? - resident_before;
    Ok(figures.map(|bytes| bytes / limit as f64))
}

/// The peers' docs weigh a value by its length. A type that has none gets its `size_of` and the lengths of its strings.
fn sample(args: &Args, kind: Kind) -> Result<[f64; 5]> {
    match kind {
        Kind::Integers => churn(args, Builder::max_memory, |_, _| 16, |number, _| (number, number)),
        Kind::Strings => churn(
            args,
            Builder::max_memory,
            |key: &String, value: &String| key.len() + value.len(),
            |number, random| (format!("user:{number}"), text(random, 5..40)),
        ),
        Kind::Structs => churn(
            args,
            Builder::max_memory,
            |_, user: &Arc<User>| {
                let lines = user.address.iter().flat_map(|address| &address.lines);
                size_of::<User>()
                    + [&user.name, &user.email]
                        .into_iter()
                        .chain(&user.roles)
                        .chain(lines)
                        .map(String::len)
                        .sum::<usize>()
            },
            |number, random| (number, user(random)),
        ),
        Kind::Json => churn(
            args,
            |builder, limit| builder.max_memory_with(limit, |_, value| json_heap_size(value)),
            |_, value: &Value| value.to_string().len(),
            |number, random| (number, document(random)),
        ),
        Kind::Bytes => churn(
            args,
            Builder::max_memory,
            |_, value: &Bytes| value.len(),
            |number, random| (number, text(random, 100..2_000).into()),
        ),
        Kind::Mixed => churn(
            args,
            Builder::max_memory,
            |_, value: &Vec<u8>| value.len(),
            |number, random| (number, vec![1; 10_f64.powf(random.random_range(2.0..6.0)) as usize]),
        ),
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(kind) = args.kind {
        return process::answer(&sample(&args, kind)?);
    }
    process::warn_if_debug();
    println!(
        "| Values | MiB | Asked for | With a TTL | Handed out | With a TTL | Resident | moka | quick_cache |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|");
    for kind in Kind::value_variants() {
        for limit in &args.limits {
            let sample = |subject| {
                process::sample::<5>(&[
                    format!("--limits={limit}"),
                    format!("--life={}", args.life),
                    name(kind),
                    name(&subject),
                ])
            };
            let [plain, expiring] = [sample(Subject::Plain)?, sample(Subject::Expiring)?];
            let range = |figures: &[f64]| format!("{:.2}–{:.2}", figures[0], figures[1]);
            let peer = |subject| {
                anyhow::Ok(if args.alone {
                    String::new()
                } else {
                    format!("{:.2}", sample(subject)?[4])
                })
            };
            println!(
                "| {} | {limit} | {} | {} | {} | {} | {:.2} | {} | {} |",
                name(kind),
                range(&plain[..2]),
                range(&expiring[..2]),
                range(&plain[2..]),
                range(&expiring[2..]),
                plain[4],
                peer(Subject::Moka)?,
                peer(Subject::QuickCache)?,
            );
        }
    }
    Ok(())
}
