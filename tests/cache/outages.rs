//! Every way of loading at once, from a source that fails, hangs and has gaps, with the books checked after.

use std::future::{pending, ready};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Cache, Computed, Fetched, Lookup, ManualClock, Op, Options, Refresh, Refreshed};

use crate::support::{Counted, Modulo, Tally, eventually, ms, on_threads, poll_once, seeds};

const KEYS: u64 = 12;

/// It has the version of its key at the source, as that was when it was loaded.
type Value = Arc<(u64, Counted)>;

#[derive(Default)]
struct Source {
    versions: [AtomicU64; KEYS as usize],
    /// The latest version of each key whose invalidation has returned.
    invalidated: [AtomicU64; KEYS as usize],
    tally: Tally,
}

impl Source {
    fn value(&self, key: u64) -> Value {
        let value = Arc::new((self.versions[key as usize].load(SeqCst), self.tally.value()));
        std::thread::yield_now();
        value
    }

    fn load(&self, key: u64, luck: u8) -> Result<Option<Value>, ()> {
        let value = self.value(key);
        if luck < 128 { Err(()) } else { Ok((luck > 160).then_some(value)) }
    }
}

fn call(cache: &Cache<u64, Value, Modulo>, source: &Source, clock: &ManualClock, rng: &mut StdRng) {
    let (key, luck) = (rng.random_range(0..KEYS), rng.random());
    let least = source.invalidated[key as usize].load(SeqCst);
    let load = || source.load(key, luck);
    let seen = match rng.random_range(0..16) {
        0 => {
            let version = source.versions[key as usize].fetch_add(1, SeqCst) + 1;
            if luck < 200 {
                _ = cache.invalidate(&key)
            } else {
                cache.invalidate_keys(|other| *other == key)
            }
            source.invalidated[key as usize].fetch_max(version, SeqCst);
            None
        }
        1 => (clock.advance(ms(3)), None).1,
        2 => {
            (
                cache.evict(1),
                cache.set_pinned(&key, luck < 64),
                cache.set_ttl(&key, ms(luck as u64 % 3)),
                None,
            )
                .3
        }
        3 => {
            (
                poll_once(
                    Box::pin(cache.fetch_async(&key, pending::<Result<Option<Value>, ()>>()))
                        .as_mut(),
                ),
                None,
            )
                .1
        }
        4 => match cache.get_or_reserve(&key) {
            Lookup::Hit(value) => Some(value),
            Lookup::Miss(permit) => (permit.insert(source.value(key)), None).1,
        },
        5 => cache
            .get_all_or_load([&key], |_| load().map(|value| value.map(|value| (key, value))))
            .ok()
            .and_then(|mut found| found.remove(&key)),
        6 | 7 => {
            let decide = |_| {
                load()
                    .map(|value| (value.map_or(Op::Remove, Op::Insert), Options::new().keep_ttl()))
            };
            cache
                .update(&key, decide)
                .ok()
                .filter(|updated| updated.outcome != Computed::Superseded)
                .and_then(|updated| updated.value)
        }
        8 => cache
            .fetch_detached(&key, drop, || ready(load()))
            .wait()
            .ok()
            .and_then(Fetched::into_value),
        _ => cache.fetch(&key, load).ok().and_then(Fetched::into_value),
    };
    assert!(seen.is_none_or(|value| value.0 >= least), "an invalidated value came back");
}

#[test]
fn no_invalidated_value_is_served_and_every_value_is_dropped() {
    for seed in seeds(6) {
        let (clock, source) = (ManualClock::new(), Arc::new(Source::default()));
        let mut builder = Cache::builder()
            .hasher(Modulo([3, u64::MAX][seed as usize % 2]))
            .clock(clock.clone())
            .max_capacity(8)
            .time_to_live(ms(4))
            .absence_ttl(ms(4))
            .stale_on_error(ms(9))
            .stale_on_slow_load(ms(2))
            .retry_backoff(ms(1), ms(4))
            .record_stats();
        if seed % 3 == 0 {
            let source = Arc::clone(&source);
            let refresh = move |key: &u64, old: &Value| match old.0 % 3 {
                0 => Refreshed::Value(source.value(*key)),
                1 => Refreshed::Keep,
                _ => Refreshed::Failed,
            };
            builder = builder.refresh(Refresh::after(ms(2), refresh).timeout(ms(3)));
        }
        let cache = builder.build();
        on_threads(4, |thread| {
            let mut rng = StdRng::seed_from_u64(seed * 4 + thread);
            (0..10_000).for_each(|_| call(&cache, &source, &clock, &mut rng));
        });
        let stats = cache.stats();
        assert!(stats.stale_answers > 0 && stats.absences > 0 && stats.panics == 0, "{stats:?}");
        eventually("everything has expired and been dropped", || {
            clock.advance(ms(100));
            (cache.len(), cache.weight(), source.tally.alive()) == (0, 0, 0)
        });
        for key in 0..KEYS {
            assert!(
                matches!(cache.get_or_reserve_timeout(&key, ms(0)), Some(Lookup::Miss(_))),
                "key {key} is stuck"
            );
        }
    }
}
