//! What an allocator sees of a cache with a limit on its memory. Any other test would disturb the figure, so it has its own
//! program. The benchmark `max-memory` has larger caches too.

#[path = "support/heap.rs"]
mod heap;

use std::hash::Hash;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use get_size2::GetSize;
use secondhand::{
    Builder, Cache, ManualClock, MemoryBudget, Options, Refresh, Refreshed, json_heap_size,
};
use serde_json::json;

const LIMIT: u64 = 4 << 20;
const HOUR: Duration = Duration::from_secs(3_600);

#[derive(GetSize)]
struct User {
    name: String,
    roles: Vec<String>,
    manager: Option<Box<User>>,
}

fn text(number: u64, least: u64, most: u64) -> String {
    "x".repeat((least + number.wrapping_mul(2_654_435_761) % (most - least)) as usize)
}

/// Writes until three times what fits has gone through the cache, and looks at the heap during the last third.
#[track_caller]
fn stays_near_the_limit<K, V>(builder: Builder<K, V>, write: impl Fn(&Cache<K, V>, u64))
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    let grown = heap::heap_since_now();
    let cache = builder.clock(ManualClock::new()).build();
    let (mut entries, mut least, mut most) = (100, f64::MAX, 0_f64);
    for number in 0.. {
        write(&cache, number);
        entries = entries.max(cache.len() as u64);
        if number >= 2 * entries {
            let share = grown() as f64 / LIMIT as f64;
            (least, most) = (least.min(share), most.max(share));
        }
        if number > 3 * entries {
            break;
        }
    }
    println!("{}: {least:.3} to {most:.3}, with {entries} entries", Location::caller());
    assert!(0.85 <= least && most < 1.15);
}

fn limited<K: GetSize + Send + Sync + 'static, V: GetSize + Send + Sync + 'static>(
    life: Duration,
) -> Builder<K, V> {
    Cache::builder().max_memory(LIMIT).time_to_live(life)
}

#[test]
fn the_heap_stays_within_15_percent_of_the_limit() {
    for life in [Duration::MAX, Duration::from_millis(500)] {
        stays_near_the_limit(limited(life), |cache, key| _ = cache.insert(key, key));
        stays_near_the_limit(limited(life), |cache, key| {
            _ = cache.insert(format!("user:{key}"), text(key, 10, 40))
        });
        stays_near_the_limit(limited(life), |cache, key| {
            _ = cache.insert(key, bytes::Bytes::from(text(key, 100, 2_000)))
        });
        stays_near_the_limit(limited(life), |cache, key| {
            _ = cache.insert(key, vec![0_u8; 100 << (key * 7 % 12)])
        });
        stays_near_the_limit(limited(life), |cache, key| {
            let user = |manager| User {
                name: text(key, 5, 30),
                roles: vec![text(key, 4, 20); key as usize % 4],
                manager,
            };
            cache.insert(key, Arc::new(user(Some(Box::new(user(None))))));
        });
        let documents = Cache::builder()
            .max_memory_with(LIMIT, |_, value| json_heap_size(value))
            .time_to_live(life);
        stays_near_the_limit(documents, |cache, key| {
            cache.insert(key, json!({ "name": text(key, 5, 30), "items": vec![json!({ "sku": key }); key as usize % 4] }));
        });
    }
    let grown = heap::heap_since_now();
    let roomy: Cache<u64, u64> = limited(HOUR).initial_capacity(usize::MAX).build();
    assert!(roomy.is_empty() && grown() < LIMIT as usize / 2);
    drop(roomy);

    let insert = |cache: &Cache<u64, u64>, key| _ = cache.insert(key, key);
    stays_near_the_limit(limited(HOUR).stale_on_error(HOUR), insert);
    stays_near_the_limit(limited(HOUR).time_to_idle(HOUR), insert);
    stays_near_the_limit(limited(HOUR).tags(|key, _| [key % 100]), insert);
    stays_near_the_limit(limited(HOUR).tags(|key, _| [key % 100, 100 + key, u64::MAX]), insert);
    stays_near_the_limit(limited(HOUR).allow_tags(), |cache, key| {
        _ = cache.insert_with(key, key, Options::new().tag(key))
    });
    stays_near_the_limit(limited(HOUR).allow_tags(), |cache, key| {
        _ = cache.insert_with(key, key, Options::new().tag(key).tag("a").tag("b").tag("c"))
    });
    stays_near_the_limit(limited(HOUR).tags(|_, _| None::<u64>), |cache, key| {
        _ = cache.insert_with(key, key, Options::new().tag(key))
    });
    stays_near_the_limit(limited(Duration::MAX), |cache, key| {
        _ = cache.insert_with(key, key, Options::new().ttl(Duration::from_millis(500)))
    });
    let refresh = Refresh::after(HOUR / 2, |_: &u64, _: &u64| Refreshed::Keep);
    stays_near_the_limit(limited(HOUR).refresh(refresh), insert);
    stays_near_the_limit(limited(HOUR).absence_ttl(HOUR), |cache: &Cache<u64, u64>, key| {
        cache.fetch(&key, || Ok::<_, ()>(None)).unwrap();
    });
    stays_near_the_limit(limited(HOUR).absence_ttl(HOUR), |cache: &Cache<String, u64>, key| {
        cache.fetch(&format!("users/{key}/profile"), || Ok::<_, ()>(None)).unwrap();
    });
    let absent = |options: Options| {
        move |cache: &Cache<u64, u64>, key| _ = cache.fetch(&key, || Ok::<_, ()>((None, options)))
    };
    let tags = Options::new().tag("a").tag("b").tag("c");
    stays_near_the_limit(limited(HOUR).absence_ttl(HOUR).allow_tags(), absent(tags));
    let short_life = Options::new().ttl(Duration::from_millis(500));
    stays_near_the_limit(limited(HOUR).absence_ttl(HOUR), absent(short_life));
    stays_near_the_limit(Cache::builder().max_memory(&MemoryBudget::new(LIMIT)), insert);
}
