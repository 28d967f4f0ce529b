//! The system's monotonic clock, and on Linux its coarse twin, which costs a fifth as much to read.

use super::{Moment, Span};

/// How far the coarse clock is trusted not to fall behind. The kernel moves it at every timer tick,
/// 10 ms apart at most, and another CPU takes over after five ticks are missed.
pub(super) const COARSE_LAG: Span = Span(250_000_000);

#[cfg(any(target_os = "linux", target_os = "android"))]
mod platform {
    #![allow(unsafe_code)]

    use std::mem::MaybeUninit;

    use super::Moment;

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
        read(libc::CLOCK_MONOTONIC).expect("Linux has a monotonic clock")
    }

    #[inline(always)]
    pub(crate) fn coarse() -> Option<Moment> {
        read(libc::CLOCK_MONOTONIC_COARSE)
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
mod platform {
    use std::time::Instant;

    use super::Moment;
    use crate::memory::OnceBox;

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
