//! The handle to a budget, and one cache's limit.

use std::sync::Arc;
use std::{fmt, io};

use sysinfo::{MemoryRefreshKind, System};

use super::pool::Pool;
use super::shares::Terms;

/// One limit on the memory of several caches, of any types. Clones share it. Needs the feature `memory`.
///
/// Give it to [`max_memory`](crate::Builder::max_memory). Each cache's `capacity` is then its share, and the shares never add
/// up to more than the limit. A new cache gets an equal share. After that, memory moves to the caches in which it saves the most
/// misses. A cache that is idle, or is not using its room, gives that up when another needs it, and so does one that is dropped.
///
/// Build the caches at the start, before they are filled or restored, since a new one evicts from the others to get its share.
///
/// It has a thread, which wakes only when caches evict, and so may run their listeners, even with `Sweeper::Manual`. Hits cost
/// nothing more. Beyond the limit, a cache that evicts takes up to 100 KiB, or less if there are many. Building
/// or dropping one of its caches can evict from the others, and wait for their listeners, on the caller's thread.
///
/// A forked child has a copy of the budget, with the whole limit to itself.
///
/// With the feature `metrics`, each cache that has a name reports its share as `secondhand_memory_share_bytes`.
///
/// ```
/// use secondhand::{Cache, MemoryBudget};
///
/// let memory = MemoryBudget::new(256 << 20);
/// let pages = Cache::<String, Vec<u8>>::builder().max_memory(&memory).build();
/// let users = Cache::<u64, String>::builder().max_memory(memory.share().floor(16 << 20).miss_cost(10.0)).build();
/// assert_eq!((pages.capacity(), users.capacity()), (Some(128 << 20), Some(128 << 20)));
///
/// memory.set_limit(64 << 20);
/// assert_eq!(pages.capacity(), Some(32 << 20));
/// ```
#[derive(Clone)]
pub struct MemoryBudget(Arc<Pool>);

impl MemoryBudget {
    /// Makes a budget of this many bytes.
    #[must_use]
    pub fn new(bytes: u64) -> Self {
        Self(Pool::new(bytes))
    }

    /// Makes a budget of a share of the container's memory limit, or of the machine's memory if there is none. It reads that once.
    ///
    /// On Linux it sees the limit of the control group at `/sys/fs/cgroup`, which in a container is the container's. It does
    /// not see a limit on a group below that, such as systemd's `MemoryMax` on a host.
    ///
    /// # Errors
    ///
    /// If `share` is not from 0 to 1, or the system does not say how much memory it has.
    pub fn share_of_system(share: f64) -> io::Result<Self> {
        if !(0.0..=1.0).contains(&share) {
            let why = format!(
                "a share of the memory must be from 0 to 1, such as 0.25, and {share} is not"
            );
            return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        }
        let mut system = System::new();
        system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
        if system.total_memory() == 0 {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "the system does not say how much memory it has",
            ));
        }
        let bytes =
            system.cgroup_limits().map_or(system.total_memory(), |limits| limits.total_memory);
        Ok(Self::new((bytes as f64 * share) as u64))
    }

    /// The most bytes that its caches may have together.
    #[must_use]
    pub fn limit(&self) -> u64 {
        self.0.limit()
    }

    /// Changes the limit, and each share in proportion. If it is lowered, this evicts until it holds.
    pub fn set_limit(&self, bytes: u64) {
        self.0.set_limit(bytes);
    }

    /// A share of this budget, for a cache that needs a [floor](MemoryLimit::floor) or a [cost](MemoryLimit::miss_cost).
    pub fn share(&self) -> MemoryLimit {
        MemoryLimit { kind: Kind::Share(self.clone()), terms: Terms::default() }
    }

    /// Moves memory now, as far as the caches' misses call for that. The budget's thread does the same, so this is for tests.
    pub fn rebalance(&self) {
        self.0.rebalance();
    }

    pub(super) fn pool(&self) -> &Arc<Pool> {
        &self.0
    }
}

impl std::panic::UnwindSafe for MemoryBudget {}
impl std::panic::RefUnwindSafe for MemoryBudget {}

impl fmt::Debug for MemoryBudget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryBudget")
            .field("limit", &self.limit())
            .field("shares", &self.0.capacities())
            .finish()
    }
}

/// The limit on one cache's memory. It is made from a number of bytes, from a `&MemoryBudget`, or by [`MemoryBudget::share`].
#[derive(Clone, Debug)]
#[must_use]
pub struct MemoryLimit {
    pub(super) kind: Kind,
    pub(super) terms: Terms,
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    Bytes(u64),
    Share(MemoryBudget),
}

impl MemoryLimit {
    pub(super) fn most_bytes(&self) -> u64 {
        match &self.kind {
            Kind::Bytes(bytes) => *bytes,
            Kind::Share(budget) => budget.limit(),
        }
    }

    /// Keeps the cache's share from falling below this many bytes, even while it is idle. Floors that add up to more than the
    /// budget are cut in proportion.
    ///
    /// Without this, a cache keeps room for its pinned entries and a sixteenth of an equal share. An entry that is larger
    /// than the share is refused, so give a floor to a cache that must always take a large one.
    pub fn floor(mut self, bytes: u64) -> Self {
        self.terms.floor = bytes;
        self
    }

    /// Says that a miss in this cache is this many times as bad as the usual one, which is 1. It is kept between a millionth
    /// and a million, and NaN counts as 1.
    pub fn miss_cost(mut self, cost: f64) -> Self {
        self.terms.miss_cost = if cost.is_nan() { 1.0 } else { cost.clamp(1e-6, 1e6) };
        self
    }
}

impl From<u64> for MemoryLimit {
    fn from(bytes: u64) -> Self {
        Self { kind: Kind::Bytes(bytes), terms: Terms::default() }
    }
}

impl From<&MemoryBudget> for MemoryLimit {
    fn from(budget: &MemoryBudget) -> Self {
        budget.share()
    }
}
