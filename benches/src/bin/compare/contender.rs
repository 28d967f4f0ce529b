//! Who can be compared, and on which workloads.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use secondhand_benches::process::name;
use secondhand_benches::subject::{self as s, server};

use crate::job::{self, Job};
use crate::map_job;
use crate::workload::{Inputs, Workload};

/// [`job::shared`] for one subject, with each of the key and value types that the workloads use.
macro_rules! shared {
    ($subject:ident) => {
        job::shared::<s::$subject<_, _>, s::$subject<_, _>, s::$subject<_, _>>
    };
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Contender {
    /// with its defaults, or the settings that the workload names
    Secondhand,
    /// with Policy::Clock
    SecondhandClock,
    /// with Sweeper::Manual
    SecondhandManual,
    /// through get_ref; reads only
    SecondhandRef,
    /// through get_many of 32 keys; reads only
    SecondhandMany,
    /// through pin(), renewed every 1,024 reads or sooner; reads only
    SecondhandPinned,
    /// Map, which locks each entry; only where nothing is evicted
    SecondhandMap,
    /// its async methods, on tokio; server workloads only
    #[cfg(feature = "all-peers")]
    SecondhandAsync,
    /// through moka's interface; server workloads only
    #[cfg(feature = "all-peers")]
    SecondhandMoka,
    /// through moka's async interface, on tokio; server workloads only
    #[cfg(feature = "all-peers")]
    SecondhandMokaAsync,
    /// moka's async cache, on tokio; server workloads only
    #[cfg(feature = "all-peers")]
    MokaAsync,
    #[value(name = "quick_cache", alias = "quick-cache")]
    QuickCache,
    /// with an Instant beside each value, which is checked after each get; only where secondhand has a time to live
    #[value(name = "quick_cache-ttl", alias = "quick-cache-ttl")]
    QuickCacheTtl,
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
            Workload::ReadRef => Some((Self::SecondhandRef, Self::Secondhand)),
            Workload::ReadMany => Some((Self::SecondhandMany, Self::Secondhand)),
            Workload::HotRef => Some((Self::SecondhandRef, Self::QuickCache)),
            #[cfg(feature = "all-peers")]
            _ if workload.is_for_maps() => Some((Self::SecondhandMap, Self::Dashmap)),
            _ => None,
        }
    }

    /// Fails, with the reason, if this cannot run `workload`.
    pub fn check(self, workload: Workload) -> Result<()> {
        let (is_able, limit) = match self {
            Self::SecondhandMap if workload.is_for_maps() => return Ok(()),
            #[cfg(feature = "all-peers")]
            Self::Dashmap if workload.is_for_maps() => return Ok(()),
            _ if workload.is_for_maps() => (false, "lacks DashMap's interface"),
            Self::Secondhand | Self::QuickCache => return Ok(()),
            Self::QuickCacheTtl => (workload.has_ttl(), "is for workloads with a time to live"),
            #[cfg(feature = "all-peers")]
            Self::Moka => return Ok(()),
            #[cfg(feature = "all-peers")]
            Self::SecondhandAsync
            | Self::SecondhandMoka
            | Self::SecondhandMokaAsync
            | Self::MokaAsync => (workload.is_server(), "runs only the server workloads"),
            _ if workload.is_server() => (false, "has no adapter for it"),
            Self::SecondhandClock
            | Self::SecondhandManual
            | Self::SecondhandRef
            | Self::SecondhandMany
            | Self::SecondhandPinned
            | Self::SecondhandMap
                if workload.has_settings() =>
            {
                (false, "lacks its settings")
            }
            Self::SecondhandRef | Self::SecondhandMany | Self::SecondhandPinned | Self::Hashmap => {
                (!workload.writes(), "only reads")
            }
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
            Self::SecondhandMap if inputs.workload.is_for_maps() => map_job::secondhand,
            #[cfg(feature = "all-peers")]
            Self::Dashmap if inputs.workload.is_for_maps() => map_job::dash_map,
            Self::Secondhand => secondhand,
            Self::SecondhandClock => shared!(PlainClock),
            Self::SecondhandMap => shared!(LockingMap),
            Self::SecondhandManual => shared!(ManualSweeper),
            Self::SecondhandRef => job::read_ref,
            Self::SecondhandMany => job::read_many,
            Self::SecondhandPinned => job::read_pinned,
            Self::QuickCache => quick_cache,
            Self::QuickCacheTtl => quick_cache_with_deadlines,
            #[cfg(feature = "all-peers")]
            Self::Moka if !inputs.workload.is_server() => shared!(Moka),
            #[cfg(feature = "all-peers")]
            Self::Moka
            | Self::MokaAsync
            | Self::SecondhandAsync
            | Self::SecondhandMoka
            | Self::SecondhandMokaAsync => return Ok(self.beside_moka(inputs)),
            #[cfg(feature = "all-peers")]
            Self::Scc => shared!(Scc),
            #[cfg(feature = "all-peers")]
            Self::Tinyufo => shared!(TinyUfo),
            #[cfg(feature = "all-peers")]
            Self::Foyer => shared!(Foyer),
            Self::Lru => shared!(LockedLru),
            #[cfg(feature = "all-peers")]
            Self::Dashmap => shared!(DashMap),
            #[cfg(feature = "all-peers")]
            Self::Papaya => shared!(Papaya),
            Self::Hashmap => job::read_unsynchronised,
        };
        Ok(build(inputs))
    }

    /// The job of a server workload, in the comparison with moka.
    #[cfg(feature = "all-peers")]
    fn beside_moka(self, inputs: &Inputs) -> Box<Job<'_>> {
        use s::moka_server::{ours, theirs};

        use crate::async_job;

        let (entries, loads) = (inputs.capacity, inputs.workload == Workload::ServerLoad);
        match self {
            Self::Moka if loads => job::server_load(theirs::blocking(entries, loads), inputs),
            Self::Moka => job::server_read(theirs::blocking(entries, loads), inputs),
            Self::SecondhandMoka if loads => {
                job::server_load(ours::blocking(entries, loads), inputs)
            }
            Self::SecondhandMoka => job::server_read(ours::blocking(entries, loads), inputs),
            Self::MokaAsync => async_job::server(theirs::awaiting(entries, loads), inputs),
            Self::SecondhandMokaAsync => async_job::server(ours::awaiting(entries, loads), inputs),
            _ if loads => async_job::server(server::weighted_secondhand(entries), inputs),
            _ => async_job::server(server::secondhand(entries), inputs),
        }
    }
}

/// The job of secondhand, with the workload's settings.
fn secondhand(inputs: &Inputs) -> Box<Job<'_>> {
    let entries = inputs.capacity;
    match inputs.workload {
        Workload::ServerRead => job::server_read(server::secondhand(entries), inputs),
        Workload::ServerLoad => job::server_load(server::weighted_secondhand(entries), inputs),
        Workload::Ttl => job::read::<s::WithTtl<_, _>>(inputs),
        Workload::Idle => job::read::<s::WithTti<_, _>>(inputs),
        Workload::Stats => job::read::<s::WithStats<_, _>>(inputs),
        Workload::TtlAside => job::cache_aside::<s::WithTtlAndStats<_, _>>(inputs),
        Workload::Expiring => job::cache_aside::<s::WithShortTtl<_, _>>(inputs),
        _ => shared!(Secondhand)(inputs),
    }
}

/// The job of quick_cache, which takes none of the workload's settings but the weigher.
fn quick_cache(inputs: &Inputs) -> Box<Job<'_>> {
    let entries = inputs.capacity;
    match inputs.workload {
        Workload::ServerRead => job::server_read(server::quick_cache(entries), inputs),
        Workload::ServerLoad => job::server_load(server::weighted_quick_cache(entries), inputs),
        _ => shared!(QuickCache)(inputs),
    }
}

/// The job of quick_cache with the same time to live as secondhand has.
fn quick_cache_with_deadlines(inputs: &Inputs) -> Box<Job<'_>> {
    type Numbers<const MILLIS: u64> = s::QuickCacheWithDeadlines<u64, u64, MILLIS>;
    let entries = inputs.capacity;
    match inputs.workload {
        Workload::ServerRead => {
            job::server_read(server::quick_cache_with_deadlines(entries), inputs)
        }
        Workload::ServerLoad => {
            job::server_load(server::weighted_quick_cache_with_deadlines(entries), inputs)
        }
        Workload::Ttl => job::read::<Numbers<{ s::LONG_LIFE_MILLIS }>>(inputs),
        Workload::Expiring => job::cache_aside::<Numbers<{ s::SHORT_LIFE_MILLIS }>>(inputs),
        _ => job::cache_aside::<Numbers<{ s::LONG_LIFE_MILLIS }>>(inputs),
    }
}
