//! Time: points on a cache's clock, the clocks themselves, and the wheel that finds what is due.

mod alarms;
mod backoff;
mod clock;
mod jitter;
mod source;
mod system;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod tick;
mod time;
mod wheel;

pub(crate) use alarms::{AlarmId, Alarms};
pub(crate) use backoff::{Backoff, Failures};
pub use clock::{Clock, ClockWaker, ManualClock};
pub(crate) use jitter::Jitter;
pub(crate) use source::{TimeEstimate, TimeSource};
pub(crate) use time::{Deadline, Moment, Span};
pub(crate) use wheel::{Timer, TimerId, Wheel};
