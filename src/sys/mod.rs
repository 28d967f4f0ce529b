//! What the cache needs of the machine and the language: atomics, raw memory, clocks, hashing, runtimes, and running the
//! user's code safely. Nothing here knows of entries.

pub(crate) mod callback;
pub(crate) mod fingerprints;
pub(crate) mod hash;
pub(crate) mod memory;
#[cfg(feature = "metrics")]
pub(crate) mod metrics;
pub(crate) mod runtime;
pub(crate) mod sync;
pub(crate) mod time;
pub(crate) mod trace;
