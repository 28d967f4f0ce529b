//! The only module that names std's or loom's atomics.
//!
//! The core takes those from here, with the cells, locks and threads of every protocol that is
//! modelled, so the checkers run the code that users run.

mod helpers;
#[cfg(loom)]
mod modelled;
#[cfg(loom)]
pub(crate) mod modelled_thread;
#[cfg(not(loom))]
mod native;
#[cfg(secondhand_steps)]
pub(crate) mod stepped;
mod thread_number;

pub(crate) use helpers::{
    IS_CHECKED, exchange_then_fence, fence_after_exchange, lock, parallelism, sized,
    store_over_exchanges, try_lock,
};
#[cfg(loom)]
pub(crate) use modelled::*;
#[cfg(loom)]
pub(crate) use modelled_thread as thread;
#[cfg(not(loom))]
pub(crate) use native::*;
pub(crate) use thread_number::thread_number;

pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

/// Atomics on which the checkers spend no schedules: they only steer policy or feed reports, or a
/// lock orders their writes.
pub(crate) mod advisory {
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicI64, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize,
    };
}
