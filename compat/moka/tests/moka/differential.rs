//! Drives the layer and the real moka with the same random operations, and compares all that they show.
//!
//! Which entry a full cache evicts, and when an expired one is reported, are not determined in moka. So nothing here
//! is evicted for room, and every time is far longer than the test.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{HOUR, Log};

const STEPS: usize = 400;
const KEYS: u32 = 6;

#[derive(Clone, Copy, Debug)]
struct Settings {
    capacity: Option<u64>,
    is_weighted: bool,
    time_to_live: Option<Duration>,
    time_to_idle: Option<Duration>,
    has_expiry: bool,
}

impl Settings {
    fn random(rng: &mut StdRng) -> Self {
        Self {
            capacity: [None, Some(1_000), Some(1_000), Some(0)][rng.random_range(0..4)],
            is_weighted: rng.random(),
            time_to_live: rng.random::<bool>().then_some(3 * HOUR),
            time_to_idle: rng.random::<bool>().then_some(2 * HOUR),
            has_expiry: rng.random(),
        }
    }
}

/// An `Expiry` whose answers follow from the value, and which logs what it is told, to the hour.
struct ByValue(Log<String>);

impl ByValue {
    fn answer(&self, event: &str, value: u32, left: Option<Duration>) -> Option<Duration> {
        let hours = left.map(|left| (left + HOUR / 2).as_secs() / HOUR.as_secs());
        self.0.push(format!("{event} {value} with {hours:?} left"));
        [left, left, None, Some(HOUR), Some(5 * HOUR)][(value as usize + event.len()) % 5]
    }
}

macro_rules! impl_expiry {
    ($library:ident) => {
        impl $library::Expiry<String, u32> for ByValue {
            fn expire_after_create(&self, _: &String, value: &u32, _: Instant) -> Option<Duration> {
                self.answer("create", *value, None)
            }

            fn expire_after_read(
                &self,
                _: &String,
                value: &u32,
                _: Instant,
                left: Option<Duration>,
                _: Instant,
            ) -> Option<Duration> {
                self.answer("read", *value, left)
            }

            fn expire_after_update(
                &self,
                _: &String,
                value: &u32,
                _: Instant,
                left: Option<Duration>,
            ) -> Option<Duration> {
                self.answer("updated", *value, left)
            }
        }
    };
}

impl_expiry!(moka);
impl_expiry!(secondhand_moka);

/// How the two flavours spell waiting, an `init` and a compute function.
macro_rules! blocking {
    (wait $call:expr) => {
        $call
    };
    (init $value:expr) => {
        || $value
    };
    (result $value:expr) => {
        $value
    };
}

macro_rules! awaiting {
    (wait $call:expr) => {
        pollster::block_on($call)
    };
    (init $value:expr) => {
        async { $value }
    };
    (result $value:expr) => {
        std::future::ready($value)
    };
}

/// Calls one of a selector's methods, and returns the result as text.
macro_rules! on_entry {
    ($style:ident, $selector:expr, $rng:ident, $value:ident) => {{
        let (selector, is_ok, choice) = ($selector, $rng.random::<bool>(), $rng.random_range(0..3));
        let op = |old: Option<Entry<String, u32>>| {
            let sum = old.map_or($value, |old| old.value() + u32::from(!old.is_fresh()));
            [Op::Nop, Op::Put(sum), Op::Remove][choice].clone()
        };
        let fallible = if is_ok { Ok($value) } else { Err("failed") };
        match $rng.random_range(0..9) {
            0 => format!("{:?}", $style!(wait selector.or_default())),
            1 => format!("{:?}", $style!(wait selector.or_insert($value))),
            2 => format!("{:?}", $style!(wait selector.or_insert_with($style!(init $value)))),
            3 => format!("{:?}", $style!(wait selector.or_insert_with_if($style!(init $value), |_| is_ok))),
            4 => format!("{:?}", $style!(wait selector.or_optionally_insert_with($style!(init fallible.ok())))),
            5 => {
                // moka panics if this entry is asked for its key.
                let entry = $style!(wait selector.or_try_insert_with($style!(init fallible)));
                format!("{:?}", entry.map(|entry| (entry.is_fresh(), entry.into_value())))
            }
            6 => format!("{:?}", $style!(wait selector.and_compute_with(|old| $style!(result op(old))))),
            7 => {
                let decide = |old| $style!(result fallible.map(|_| op(old)));
                format!("{:?}", $style!(wait selector.and_try_compute_with(decide)))
            }
            _ => {
                let make = |old: Option<Entry<String, u32>>| $style!(result old.map_or($value, Entry::into_value) + 1);
                format!("{:?}", $style!(wait selector.and_upsert_with(make)))
            }
        }
    }};
}

/// Defines a function that runs one seed's operations, and returns what each step showed.
macro_rules! driver {
    ($name:ident, $library:ident, $style:ident, $builder:expr) => {
        fn $name(seed: u64) -> Vec<String> {
            use $library::{Entry, ops::compute::Op};

            let mut rng = StdRng::seed_from_u64(seed);
            let (settings, notices, asked) = (Settings::random(&mut rng), Log::new(), Log::new());
            let for_listener = notices.clone();
            let mut builder = $builder.name("driven").support_invalidation_closures();
            builder = builder.eviction_listener(move |key: Arc<String>, value: u32, cause| {
                for_listener.push(format!("{key} {value} {cause:?}"));
            });
            if let Some(capacity) = settings.capacity {
                builder = builder.max_capacity(capacity);
            }
            if settings.is_weighted {
                builder = builder.weigher(|_, value| value % 4);
            }
            if let Some(life) = settings.time_to_live {
                builder = builder.time_to_live(life);
            }
            if let Some(life) = settings.time_to_idle {
                builder = builder.time_to_idle(life);
            }
            if settings.has_expiry {
                builder = builder.expire_after(ByValue(asked.clone()));
            }
            let cache = builder.build();

            let mut trace = vec![format!("{settings:?} {:?} {:?}", cache.name(), cache.policy())];
            for _ in 0..STEPS {
                let (key, value) = (rng.random_range(0..KEYS).to_string(), rng.random_range(0..1_000u32));
                let fallible = if rng.random() { Ok(value) } else { Err("failed") };
                let (operation, owned) = (rng.random_range(0..24), key.clone());
                let result = match operation {
                    0..3 => format!("{:?}", $style!(wait cache.get(key.as_str()))),
                    3 => format!("{:?}", cache.contains_key(key.as_str())),
                    4..6 => format!("{:?}", $style!(wait cache.insert(owned, value))),
                    6 => format!("{:?}", $style!(wait cache.invalidate(key.as_str()))),
                    7 => format!("{:?}", $style!(wait cache.remove(key.as_str()))),
                    8 => format!("{:?}", $style!(wait cache.get_with(owned, $style!(init value)))),
                    9 => format!("{:?}", $style!(wait cache.get_with_by_ref(key.as_str(), $style!(init value)))),
                    10 => format!("{:?}", $style!(wait cache.optionally_get_with(owned, $style!(init fallible.ok())))),
                    11 => {
                        let init = $style!(init fallible.ok());
                        format!("{:?}", $style!(wait cache.optionally_get_with_by_ref(key.as_str(), init)))
                    }
                    12 => format!("{:?}", $style!(wait cache.try_get_with(owned, $style!(init fallible)))),
                    13 => format!("{:?}", $style!(wait cache.try_get_with_by_ref(key.as_str(), $style!(init fallible)))),
                    14 if value % 4 == 0 => format!("{:?}", cache.invalidate_all()),
                    14 => format!("{:?}", cache.invalidate_entries_if(move |_, stored| *stored < value).is_ok()),
                    15..20 => on_entry!($style, cache.entry(owned), rng, value),
                    _ => on_entry!($style, cache.entry_by_ref(key.as_str()), rng, value),
                };
                // A write's own notices have come by now. Those of a bulk invalidation may be put off.
                let early = if operation == 14 { Vec::new() } else { notices.take() };
                $style!(wait cache.run_pending_tasks());
                let (mut late, mut entries) = (notices.take(), Vec::from_iter(cache.iter()));
                late.sort();
                entries.sort();
                let size = (cache.entry_count(), cache.weighted_size());
                let asked = asked.take();
                trace.push(format!("{operation} {key} {value}: {result} {early:?} {late:?} {asked:?} {entries:?} {size:?}"));
            }
            trace
        }
    };
}

driver!(their_sync, moka, blocking, moka::sync::Cache::builder());
driver!(our_sync, secondhand_moka, blocking, secondhand_moka::sync::Cache::builder());
driver!(their_segmented, moka, blocking, moka::sync::SegmentedCache::builder(3));
driver!(
    our_segmented,
    secondhand_moka,
    blocking,
    secondhand_moka::sync::SegmentedCache::builder(3)
);
driver!(their_future, moka, awaiting, moka::future::Cache::builder());
driver!(our_future, secondhand_moka, awaiting, secondhand_moka::future::Cache::builder());

fn assert_agree(theirs: fn(u64) -> Vec<String>, ours: fn(u64) -> Vec<String>) {
    for seed in 0..16 {
        let (theirs, ours) = (theirs(seed), ours(seed));
        for (step, (their_step, our_step)) in theirs.iter().zip(&ours).enumerate() {
            assert_eq!(their_step, our_step, "seed {seed}, step {step}, {}", theirs[0]);
        }
    }
}

#[test]
fn the_blocking_cache_agrees_with_moka() {
    assert_agree(their_sync, our_sync);
}

#[test]
fn the_segmented_cache_agrees_with_moka() {
    assert_agree(their_segmented, our_segmented);
}

#[test]
fn the_async_cache_agrees_with_moka() {
    assert_agree(their_future, our_future);
}
