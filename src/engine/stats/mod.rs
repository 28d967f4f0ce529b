//! Figures about a cache.

mod counters;
#[cfg(feature = "metrics")]
mod metrics;
mod report;
#[cfg(any(feature = "metrics", all(test, loom)))]
mod report_flag;

pub(crate) use counters::Counter;
#[cfg(feature = "metrics")]
pub(crate) use metrics::Reporter;
