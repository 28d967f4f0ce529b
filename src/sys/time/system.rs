//! The time since the machine started, in a precise form and in a coarse form that is cheaper to read.
//!
//! Both forms have the same time base, count the time that the machine spends suspended, and ignore changes to the
//! date. The coarse one is a copy that is updated periodically, so it can be behind the precise one, but by less than
//! [`COARSE_LAG`]. Systems other than Linux, Android, macOS and Windows have only the precise form, which is `Instant`.

use super::{Moment, Span};

/// How far the coarse clock is trusted not to fall behind. A longer lag could serve an expired entry,
/// so this is several times the longest that each platform's module gives reason to expect.
pub(super) const COARSE_LAG: Span = Span(250_000_000);

/// `CLOCK_BOOTTIME` has no coarse form, so each thread reads it once in a tick of `CLOCK_MONOTONIC_COARSE`, which
/// costs a fifth as much. Ticks are 10 ms apart at most, and another CPU takes over after five are missed.
#[cfg(any(target_os = "linux", target_os = "android"))]
mod platform {
    #![allow(unsafe_code)]

    use std::mem::MaybeUninit;

    use super::Moment;
    use crate::sys::time::tick::time_during;

    #[inline(always)]
    fn read(clock: libc::clockid_t) -> Option<Moment> {
        let mut time = MaybeUninit::<libc::timespec>::uninit();
        // SAFETY: the pointer is valid for writes, and a call that returns 0 has filled it.
        let time = unsafe {
            (libc::clock_gettime(clock, time.as_mut_ptr()) == 0).then(|| time.assume_init())
        }?;
        Some(Moment(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64))
    }

    #[inline]
    pub(crate) fn precise() -> Moment {
        read(libc::CLOCK_BOOTTIME).expect("Linux has had this clock since 2.6.39")
    }

    #[inline(always)]
    pub(crate) fn coarse() -> Option<Moment> {
        let tick = read(libc::CLOCK_MONOTONIC_COARSE)?;
        Some(time_during(tick, precise))
    }
}

/// According to clock_gettime(3), `CLOCK_MONOTONIC_RAW` counts sleep, and its `_APPROX` form is
/// a copy that the kernel takes at each context switch, and may be milliseconds old. The manual
/// gives no limit, but the XNU scheduler also takes the copy whenever a thread's quantum ends, which
/// is after 10 ms by default and 50 ms at most for a real-time thread. The copy can grow older on an
/// idle machine, but a thread must be switched in before it can read it.
///
/// The total time asleep is added to that copy as it is read, so waking adds no lag. Both clocks are in
/// macOS 10.12, the oldest that Rust supports.
#[cfg(target_os = "macos")]
mod platform {
    #![allow(unsafe_code)]

    use super::Moment;

    // SAFETY: this is the signature in <time.h>, and the function is in libSystem, which every
    // program links. It takes no pointer, and returns 0 for a clock that it cannot read.
    unsafe extern "C" {
        safe fn clock_gettime_nsec_np(clock: libc::clockid_t) -> u64;
    }

    #[inline(always)]
    fn read(clock: libc::clockid_t) -> Option<Moment> {
        let nanos = clock_gettime_nsec_np(clock);
        (nanos != 0).then_some(Moment(nanos))
    }

    #[inline]
    pub(crate) fn precise() -> Moment {
        read(libc::CLOCK_MONOTONIC_RAW).expect("macOS has a monotonic clock")
    }

    #[inline(always)]
    pub(crate) fn coarse() -> Option<Moment> {
        read(libc::CLOCK_MONOTONIC_RAW_APPROX)
    }
}

/// Both clocks are the interrupt time, which starts at boot and ignores changes to the date.
/// Microsoft documents the coarse one as accurate to within a clock tick, typically 0.5 to 15.625 ms.
/// The precise one also reads the timer hardware.
///
/// Both count the time that the machine spends asleep, as `Instant` does on Windows: the kernel adds
/// it to the interrupt time on waking. They need Windows 10 or Server 2016, as do all of Rust's
/// Windows targets but `win7`. The documentation says to link Mincore.lib; windows-sys imports them
/// directly from their API set, api-ms-win-core-realtime-l1-1-1.dll.
#[cfg(all(windows, not(target_vendor = "win7")))]
mod platform {
    #![allow(unsafe_code)]

    use windows_sys::Win32::System::WindowsProgramming::{
        QueryInterruptTime, QueryInterruptTimePrecise,
    };

    use super::Moment;

    const NANOS_PER_UNIT: u64 = 100;

    #[inline]
    pub(crate) fn precise() -> Moment {
        let mut units = 0;
        // SAFETY: the pointer is valid for the call's one write of a `u64`.
        unsafe { QueryInterruptTimePrecise(&mut units) };
        Moment(units * NANOS_PER_UNIT)
    }

    #[inline(always)]
    pub(crate) fn coarse() -> Option<Moment> {
        let mut units = 0;
        // SAFETY: the pointer is valid for the call's one write of a `u64`.
        unsafe { QueryInterruptTime(&mut units) };
        Some(Moment(units * NANOS_PER_UNIT))
    }
}

#[cfg(not(any(
    target_os = "linux",
    target_os = "android",
    target_os = "macos",
    all(windows, not(target_vendor = "win7")),
)))]
mod platform {
    use std::time::Instant;

    use super::Moment;
    use crate::sys::memory::OnceBox;

    pub(crate) fn precise() -> Moment {
        static START: OnceBox<Instant> = OnceBox::new();
        Moment::new(START.get_or_init(Instant::now).elapsed())
    }

    #[inline(always)]
    pub(crate) fn coarse() -> Option<Moment> {
        None
    }
}

pub(super) use platform::{coarse, precise};
