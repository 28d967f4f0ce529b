//! Entries that really expire. moka's interface has no clock to set, so each wait is for a millisecond to pass.

use std::time::{Duration, Instant};

use secondhand_moka::Expiry;
use secondhand_moka::sync::Cache;

use crate::support::{HOUR, eventually};

const SHORT: Duration = Duration::from_millis(1);

/// Each value says how long it lasts after a write, and after a read.
#[derive(Clone, Copy)]
struct Life(Option<Duration>, Option<Duration>);

struct ByLife;

impl Expiry<u8, Life> for ByLife {
    fn expire_after_create(&self, _: &u8, life: &Life, _: Instant) -> Option<Duration> {
        life.0
    }

    fn expire_after_read(
        &self,
        _: &u8,
        life: &Life,
        _: Instant,
        left: Option<Duration>,
        _: Instant,
    ) -> Option<Duration> {
        life.1.or(left)
    }
}

#[test]
fn the_earliest_of_the_three_deadlines_wins() {
    for [live, idle, own] in [[SHORT, HOUR, HOUR], [HOUR, SHORT, HOUR], [HOUR, HOUR, SHORT]] {
        let cache =
            Cache::builder().time_to_live(live).time_to_idle(idle).expire_after(ByLife).build();
        cache.insert(1, Life(Some(own), None));
        cache.get_with(2, || Life(Some(own), None));
        eventually("both have expired", || !cache.contains_key(&1) && !cache.contains_key(&2));
    }
}

#[test]
fn a_read_can_bring_a_deadline_forward_but_not_put_off_the_time_to_live() {
    let boxed: Box<dyn Expiry<u8, Life> + Send + Sync> = Box::new(ByLife);
    let cache = Cache::builder().expire_after(boxed).build();
    for after_read in [Duration::ZERO, SHORT] {
        cache.insert(1, Life(None, Some(after_read)));
        assert!(cache.contains_key(&1) && cache.get(&1).is_some());
        eventually("it has expired", || !cache.contains_key(&1));
    }
    let cache = Cache::builder().time_to_live(50 * SHORT).expire_after(ByLife).build();
    cache.insert(1, Life(None, Some(HOUR)));
    eventually("it has expired", || cache.get(&1).is_none());
}

#[test]
fn an_overwrite_keeps_the_deadline_by_default() {
    let cache = Cache::builder().expire_after(ByLife).build();
    cache.insert(1, Life(Some(50 * SHORT), None));
    // Were the deadline restarted by each write, the entry would never be found missing.
    let overwrite = || cache.entry(1).and_upsert_with(|_| Life(Some(HOUR), None));
    eventually("a write finds no value", || !overwrite().is_old_value_replaced());
}

#[test]
#[should_panic = "time_to_live is longer than 1000 years"]
fn a_life_of_over_a_thousand_years_is_refused() {
    Cache::<u8, u8>::builder().time_to_live(Duration::MAX).build();
}
