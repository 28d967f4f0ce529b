//! Expiry by the system's clock, on a machine that is suspended or has its date changed.
//!
//! This program defines `clock_gettime` itself, and shifts the kernel's answers as those events would. That affects
//! the whole process, so the file holds one test.

#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use secondhand::{Cache, Map, RemovalCause, Sweeper};

const HOUR: Duration = Duration::from_secs(3_600);
const PATIENCE: Duration = Duration::from_secs(60);
const NIGHT_SECONDS: i64 = 8 * 3_600;

/// The seconds that are added to each kind of clock.
static MONOTONIC_SHIFT: AtomicI64 = AtomicI64::new(0);
static BOOT_SHIFT: AtomicI64 = AtomicI64::new(0);
static WALL_SHIFT: AtomicI64 = AtomicI64::new(0);

/// # Safety
///
/// `time` is valid for writes.
// SAFETY: it has the signature and the contract of the C library's function, which it replaces.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> i32 {
    let shift = match clock {
        libc::CLOCK_MONOTONIC | libc::CLOCK_MONOTONIC_COARSE => MONOTONIC_SHIFT.load(SeqCst),
        libc::CLOCK_BOOTTIME => BOOT_SHIFT.load(SeqCst),
        libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE => WALL_SHIFT.load(SeqCst),
        _ => 0,
    };
    // SAFETY: the caller's promise, and a call that returns 0 has filled `time`.
    unsafe {
        if libc::syscall(libc::SYS_clock_gettime, clock, time) != 0 {
            return -1;
        }
        (*time).tv_sec += shift;
    }
    0
}

/// The monotonic clock counts only the second that it takes to stop the machine and start it again.
fn suspend_overnight() {
    BOOT_SHIFT.fetch_add(NIGHT_SECONDS, SeqCst);
    WALL_SHIFT.fetch_add(NIGHT_SECONDS, SeqCst);
    MONOTONIC_SHIFT.fetch_add(1, SeqCst);
}

fn swept_cache(time_to_live: Duration) -> (Cache<u8, u8>, mpsc::Receiver<RemovalCause>) {
    let (notify, notices) = mpsc::channel();
    let builder = Cache::builder().time_to_live(time_to_live);
    (builder.on_removal(move |_, _, cause| _ = notify.send(cause)).build(), notices)
}

#[test]
fn a_suspend_counts_and_a_change_of_date_does_not() {
    let unswept = || Cache::builder().sweeper(Sweeper::Manual);
    let caches = [unswept().time_to_live(HOUR).build(), unswept().time_to_idle(HOUR).build()];
    let lasting = unswept().time_to_live(24 * HOUR).build();
    let map = Map::builder().sweeper(Sweeper::Manual).time_to_live(HOUR).build();
    for cache in caches.iter().chain([&lasting]) {
        cache.insert(1, 1);
    }
    map.insert(1, 1);
    let present =
        || [caches[0].get(&1).is_some(), caches[1].get(&1).is_some(), map.contains_key(&1)];

    for step in [NIGHT_SECONDS, -2 * NIGHT_SECONDS] {
        WALL_SHIFT.fetch_add(step, SeqCst);
        assert_eq!(present(), [true; 3]);
    }

    // Both are on the shared sweeper, so the first has its timer by the time that the second has been swept.
    let (sleeper, sleepers_notices) = swept_cache(HOUR);
    let (brief, briefs_notices) = swept_cache(Duration::from_millis(100));
    sleeper.insert(1, 1);
    brief.insert(1, 1);
    assert_eq!(briefs_notices.recv_timeout(PATIENCE), Ok(RemovalCause::Expired));

    assert_eq!(present(), [true; 3]);
    suspend_overnight();
    // Putting the date back must not hide the suspend.
    WALL_SHIFT.fetch_sub(NIGHT_SECONDS, SeqCst);
    assert_eq!(present(), [false; 3]);
    let left = lasting.get_with_ttl(&1).and_then(|(_, left)| left).expect("it has a day to live");
    assert!((15 * HOUR..=16 * HOUR).contains(&left), "{left:?}");

    // The sweeper would look at the clock within ten seconds. Work in the other cache saves waiting for that.
    brief.insert(2, 2);
    assert_eq!(sleepers_notices.recv_timeout(PATIENCE), Ok(RemovalCause::Expired));
}
