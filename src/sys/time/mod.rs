//! Time: points on a cache's clock, and the clocks themselves.

mod backoff;
mod clock;
mod jitter;
mod source;
mod system;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod tick;
mod units;

pub(crate) use backoff::{Backoff, Failures};
pub use clock::{Clock, ClockWaker, ManualClock};
pub(crate) use jitter::{Cut, Jitter};
pub(crate) use source::{TimeEstimate, TimeSource};
pub(crate) use units::{Deadline, Moment, Span};
