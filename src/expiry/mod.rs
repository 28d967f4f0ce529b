//! Time: points on a cache's clock, the clocks themselves, and the wheel that finds what is due.

mod clock;
mod source;
mod system;
mod time;
mod wheel;

pub use clock::{Clock, ClockWaker, ManualClock};
pub(crate) use source::{TimeEstimate, TimeSource};
pub(crate) use time::{Deadline, Moment, Span};
pub(crate) use wheel::{Timer, TimerId, Wheel};
