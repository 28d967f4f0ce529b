//! A cache with the default sweeper, on a target that cannot start its thread.

use std::sync::Arc;
use std::time::Duration;

use secondhand::{Cache, ManualClock};

/// Returns how many entries are left at the end, and traps if anything on the way is wrong.
#[allow(unsafe_code)]
// SAFETY: no other symbol in the module has this name.
#[unsafe(no_mangle)]
pub extern "C" fn check() -> usize {
    let (clock, life, value) = (ManualClock::new(), Duration::from_secs(1), Arc::new(()));
    let cache = Cache::builder().max_capacity(100).clock(clock.clone()).time_to_live(life).build();
    for key in 0..1_000 {
        cache.insert(key, Arc::clone(&value));
    }
    // Writers stand in for the sweeper, so evicted values are dropped with no further call.
    assert_eq!((cache.len(), Arc::strong_count(&value)), (100, 101));
    clock.advance(life);
    assert!(cache.get(&999).is_none());
    cache.insert(0, Arc::clone(&value));
    assert_eq!(Arc::strong_count(&value), 2);
    cache.len()
}
