//! A tier's counts.

/// What a [`SharedTier`](super::SharedTier) has done in this process, for all its caches.
///
/// Each miss or refresh counts once, as a hit, a lease or bypassed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TierStats {
    /// Keys that Redis answered.
    pub hits: u64,
    /// Keys that this process was to load for the fleet.
    pub leases: u64,
    /// Keys that it loaded only for itself, as when Redis is down or full.
    pub bypassed: u64,
    /// Keys for which it waited while another load held the lease.
    pub waits: u64,
    /// Loaded values and absences that Redis took.
    pub stores: u64,
    /// Those that it refused, since they had been invalidated during their load or had lost their lease.
    pub refused: u64,
    /// Values of another type, schema or format, and values that could not be serialized.
    pub mismatched: u64,
    /// Values in Redis that were damaged.
    pub damaged: u64,
    /// Values that were too large to store or to read.
    pub oversized: u64,
    /// Attempts to use Redis that failed or timed out.
    pub failures: u64,
    /// Round trips to Redis. On a cluster, one asks all the nodes that it needs at once.
    pub round_trips: u64,
}
