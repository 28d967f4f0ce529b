//! Figures about a cache.

mod counters;
mod figures;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(any(feature = "metrics", all(test, loom)))]
mod report_flag;

pub(crate) use counters::Counter;
pub use figures::{ShardStats, Stats};
#[cfg(feature = "metrics")]
pub(crate) use metrics::Reporter;
