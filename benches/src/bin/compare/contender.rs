//! Who can be compared, and on which workloads.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use secondhand_benches::process::name;
use secondhand_benches::subject as s;

use crate::job::{self, Job};
use crate::workload::{Inputs, Workload};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Contender {
    /// with its defaults
    Secondhand,
    /// with Policy::Clock
    SecondhandClock,
    /// with a time to live of an hour
    SecondhandTtl,
    /// through pin(), renewed every 1,024 reads or sooner; reads only
    SecondhandPinned,
    /// Map, which locks each entry; only where nothing is evicted
    SecondhandMap,
    #[value(name = "quick_cache", alias = "quick-cache")]
    QuickCache,
    #[cfg(feature = "all-peers")]
    Moka,
    /// HashCache, which rounds its capacity up to a power of two
    #[cfg(feature = "all-peers")]
    Scc,
    #[cfg(feature = "all-peers")]
    Tinyufo,
    /// foyer-memory with S3-FIFO
    #[cfg(feature = "all-peers")]
    Foyer,
    /// behind a Mutex
    Lru,
    /// only where nothing is evicted
    #[cfg(feature = "all-peers")]
    Dashmap,
    /// only where nothing is evicted
    #[cfg(feature = "all-peers")]
    Papaya,
    /// std's, with no synchronisation; reads only
    Hashmap,
}

impl Contender {
    /// Everyone but secondhand.
    pub fn peers() -> Vec<Self> {
        let all = Self::value_variants().iter().copied();
        all.skip_while(|&one| one != Self::QuickCache).collect()
    }

    /// The subject and the peer, for a workload that is defined by them.
    pub fn own_pair(workload: Workload) -> Option<(Self, Self)> {
        match workload {
            Workload::ReadPinned => Some((Self::SecondhandPinned, Self::Hashmap)),
            Workload::ReadTtl => Some((Self::SecondhandTtl, Self::Secondhand)),
            _ => None,
        }
    }

    /// Fails, with the reason, if this cannot run `workload`.
    pub fn check(self, workload: Workload) -> Result<()> {
        let (is_able, limit) = match self {
            Self::SecondhandPinned | Self::Hashmap => (!workload.writes(), "only reads"),
            Self::SecondhandMap => (!workload.evicts(), "never evicts"),
            #[cfg(feature = "all-peers")]
            Self::Dashmap | Self::Papaya => (!workload.evicts(), "never evicts"),
            _ => return Ok(()),
        };
        let (workload, contender) = (name(&workload), name(&self));
        ensure!(is_able, "{workload} with {contender}, which {limit}");
        Ok(())
    }

    /// Builds the subject, and fills it if the workload starts full.
    pub fn job(self, inputs: &Inputs) -> Result<Box<Job<'_>>> {
        self.check(inputs.workload)?;
        let build = match self {
            Self::Secondhand => job::shared::<s::Secondhand<_, _>, s::Secondhand<_, _>>,
            Self::SecondhandClock => job::shared::<s::PlainClock<_, _>, s::PlainClock<_, _>>,
            Self::SecondhandTtl => job::shared::<s::Expiring<_, _>, s::Expiring<_, _>>,
            Self::SecondhandMap => job::shared::<s::LockingMap<_, _>, s::LockingMap<_, _>>,
            Self::SecondhandPinned => job::read_pinned,
            Self::QuickCache => job::shared::<s::QuickCache<_, _>, s::QuickCache<_, _>>,
            #[cfg(feature = "all-peers")]
            Self::Moka => job::shared::<s::Moka<_, _>, s::Moka<_, _>>,
            #[cfg(feature = "all-peers")]
            Self::Scc => job::shared::<s::Scc<_, _>, s::Scc<_, _>>,
            #[cfg(feature = "all-peers")]
            Self::Tinyufo => job::shared::<s::TinyUfo<_, _>, s::TinyUfo<_, _>>,
            #[cfg(feature = "all-peers")]
            Self::Foyer => job::shared::<s::Foyer<_, _>, s::Foyer<_, _>>,
            Self::Lru => job::shared::<s::LockedLru<_, _>, s::LockedLru<_, _>>,
            #[cfg(feature = "all-peers")]
            Self::Dashmap => job::shared::<s::DashMap<_, _>, s::DashMap<_, _>>,
            #[cfg(feature = "all-peers")]
            Self::Papaya => job::shared::<s::Papaya<_, _>, s::Papaya<_, _>>,
            Self::Hashmap => job::read_unsynchronised,
        };
        Ok(build(inputs))
    }
}
