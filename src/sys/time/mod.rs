//! Time: points on a cache's clock, and the clocks themselves.

mod backoff;
mod clock;
mod jitter;
mod source;
mod system;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod tick;
#[cfg(feature = "tokio")]
mod tokio_clock;
mod units;

pub(crate) use backoff::{Backoff, Failures};
pub use clock::{Clock, ClockWaker, ManualClock};
pub(crate) use jitter::{Cut, Jitter};
pub(crate) use source::{TimeEstimate, TimeSource};
#[cfg(feature = "tokio")]
pub use tokio_clock::TokioClock;
pub(crate) use units::{Deadline, Moment, Span};
