//! The background thread that expires entries and drops values when no caller does.
//!
//! Each cache has a [`SweepSignal`], through which writers request a sweep without waiting, and a
//! [`Registration`], which its handles own. A [`SweeperThread`](thread::SweeperThread) starts at the
//! first request, and ends when the last of its registrations is dropped. It has no list of its
//! caches, only requests and timers, so an idle cache costs it nothing.
//!
//! If the system refuses to start the thread, the writer sweeps instead.

#[cfg(feature = "tokio")]
mod on_tokio;
mod registration;
mod signal;
mod task;
mod thread;
mod timers;

pub(crate) use registration::Registration;
pub use registration::Sweeper;
pub(crate) use signal::{SweepSignal, note_last_ref};
pub(crate) use task::{NextSweep, Sweep};

#[cfg(all(test, loom))]
mod models;
#[cfg(all(test, not(loom)))]
mod tests;
