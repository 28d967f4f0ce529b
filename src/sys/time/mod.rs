//! Time: points on a cache's clock, and the clocks themselves.
//!
//! A read looks at a coarse clock, and at the precise one only near the deadline. Cheaper clocks are not safe. A time cached
//! by the sweeper would serve expired values whenever the sweeper was late. Checking a cached time against `time()` would
//! serve them after the wall clock was stepped back.
//!
//! The macOS and Windows code has been compiled for those targets, but not run there.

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
