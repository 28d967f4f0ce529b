//! The workloads, and the keys that each one needs.

use clap::ValueEnum;
use secondhand_benches::keys::{Popularity, string_key};

use crate::job::{Batch, MAX_BATCH};

/// Keys drawn for all threads together. A stream repeats, so it must dwarf the cache: a short
/// loop would leave out the rare keys and raise every hit ratio.
const TOTAL_STREAM_LENGTH: usize = 1 << 22;

/// How many of a thread's inserts come between that of a key and its removal, in `remove-arc`.
const REMOVAL_LAG: u64 = 5_000;

/// The fewest untimed operations on each subject.
const MIN_WARM_UP: usize = 300_000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    /// get; 50,000 resident keys, Zipf 0.99, capacity 100,000
    Read,
    /// as read, through pin(), against a HashMap with no synchronisation
    ReadPinned,
    /// as read, through get_ref, against secondhand's get
    ReadRef,
    /// get_ref of one key with an Arc value, against quick_cache's get
    HotRef,
    /// get; 1,000,000 resident keys, Zipf 0.6, capacity 1,200,000
    ReadLarge,
    /// as read-large, through get_many of 32 keys, against secondhand's get
    ReadMany,
    /// as read, with 3 gets to 1 overwrite
    Mixed,
    /// as mixed, with an Arc value that is allocated at each insert
    MixedArc,
    /// get, and insert on a miss; 1,000,000 keys, Zipf 0.99, capacity 100,000
    CacheAside,
    /// as cache-aside, through the subject's single-flight loading if it has any
    Load,
    /// insert keys that are always new; capacity 100,000
    Churn,
    /// as churn, with an Arc value that is allocated at each insert
    ChurnArc,
    /// as churn-arc, and remove the key that the thread inserted 5,000 inserts earlier
    RemoveArc,
    /// as cache-aside, with 29-byte String keys and shared str values
    Strings,
    /// as read, with 29-byte String keys and shared str values of 64 to 320 bytes; secondhand has
    /// a time to live and statistics
    ServerRead,
    /// as server-read, through get_or_insert_with; 1,000,000 keys, and a weigher that leaves room
    /// for about 100,000; secondhand also has a listener
    ServerLoad,
    /// as read; secondhand has a time to live
    Ttl,
    /// as read; secondhand has a time to idle
    Idle,
    /// as read; secondhand has statistics
    Stats,
    /// as cache-aside; secondhand has a time to live and statistics
    TtlAside,
    /// as ttl-aside, with room for every key and a time to live of 100 ms, so that entries do expire
    Expiring,
    /// as cache-aside; 20,000 keys, Zipf 1.1, capacity 1,000
    Small,
    /// as cache-aside; 2,000 keys, Zipf 1.1, capacity 100
    Tiny,
    /// Map against DashMap: as read, with 29-byte String keys
    ReadText,
    /// Map against DashMap: add 1 through entry; keys as for read
    Count,
    /// Map against DashMap: insert a new key, and remove the one from 5,000 inserts earlier
    ComeAndGo,
    /// Map against DashMap: sum 5,000 entries
    Iterate,
    /// Map against DashMap: make a map, insert 8 entries and drop it
    Create,
}

impl Workload {
    fn capacity(self) -> usize {
        match self {
            Self::ReadLarge | Self::ReadMany => 1_200_000,
            Self::Expiring => 1_000_000,
            Self::Small => 1_000,
            Self::Tiny => 100,
            _ => 100_000,
        }
    }

    /// `None` if keys are not drawn but always new.
    fn popularity(self) -> Option<Popularity> {
        let (keys, exponent) = match self {
            Self::Read
            | Self::ReadPinned
            | Self::ReadRef
            | Self::Mixed
            | Self::MixedArc
            | Self::ServerRead
            | Self::Ttl
            | Self::Idle
            | Self::ReadText
            | Self::Count
            | Self::Stats => (50_000, 0.99),
            Self::HotRef => (1, 0.0),
            Self::ReadLarge | Self::ReadMany => (1_000_000, 0.6),
            Self::CacheAside
            | Self::Load
            | Self::Strings
            | Self::ServerLoad
            | Self::TtlAside
            | Self::Expiring => (1_000_000, 0.99),
            Self::Small => (20_000, 1.1),
            Self::Tiny => (2_000, 1.1),
            Self::Churn
            | Self::ChurnArc
            | Self::RemoveArc
            | Self::ComeAndGo
            | Self::Iterate
            | Self::Create => return None,
        };
        Some(Popularity { keys, exponent })
    }

    /// Whether the subject is a [`Server`](secondhand_benches::subject::server::Server).
    pub fn is_server(self) -> bool {
        matches!(self, Self::ServerRead | Self::ServerLoad)
    }

    /// Whether only `Map` and DashMap can run it.
    pub fn is_for_maps(self) -> bool {
        matches!(
            self,
            Self::ReadText | Self::Count | Self::ComeAndGo | Self::Iterate | Self::Create
        )
    }

    /// Whether the workload gives secondhand settings other than its defaults.
    pub fn has_settings(self) -> bool {
        self.is_server()
            || matches!(
                self,
                Self::Ttl | Self::Idle | Self::Stats | Self::TtlAside | Self::Expiring
            )
    }

    /// Whether secondhand has a time to live.
    pub fn has_ttl(self) -> bool {
        self.is_server() || matches!(self, Self::Ttl | Self::TtlAside | Self::Expiring)
    }

    fn inserts_on_miss(self) -> bool {
        matches!(
            self,
            Self::CacheAside
                | Self::Load
                | Self::Strings
                | Self::ServerLoad
                | Self::TtlAside
                | Self::Expiring
                | Self::Small
                | Self::Tiny
        )
    }

    pub fn evicts(self) -> bool {
        self.inserts_on_miss() || matches!(self, Self::Churn | Self::ChurnArc)
    }

    pub fn writes(self) -> bool {
        self.evicts() || matches!(self, Self::Mixed | Self::MixedArc | Self::RemoveArc)
    }
}

/// A workload's keys, shared by both subjects.
pub struct Inputs {
    pub workload: Workload,
    pub threads: usize,
    pub capacity: usize,
    /// How many keys are stored before the run.
    pub resident_keys: u64,
    /// For each thread, `period` keys and then the first ones again, so that no batch wraps.
    streams: Vec<Vec<u64>>,
    period: usize,
    /// The text of each key, if the workload has string keys.
    pub strings: Vec<String>,
}

impl Inputs {
    /// `scale` multiplies the workload's keys and its capacity.
    pub fn new(workload: Workload, threads: usize, scale: usize) -> Self {
        let period = (TOTAL_STREAM_LENGTH * scale / threads).next_multiple_of(MAX_BATCH);
        let scaled = |one: Popularity| Popularity { keys: one.keys * scale as u64, ..one };
        let (popularity, capacity) =
            (workload.popularity().map(scaled), workload.capacity() * scale);
        let resident_keys = popularity.filter(|_| !workload.evicts()).map_or(0, |all| all.keys);
        let mut streams = popularity.map_or(Vec::new(), |keys| keys.streams(threads, period));
        for stream in &mut streams {
            stream.extend_from_within(..MAX_BATCH);
        }
        let strings = match (workload, popularity) {
            (
                Workload::Strings
                | Workload::ReadText
                | Workload::ServerRead
                | Workload::ServerLoad,
                Some(popularity),
            ) => (0..popularity.keys).map(string_key).collect(),
            _ => Vec::new(),
        };
        Self { workload, threads, capacity, resident_keys, streams, period, strings }
    }

    /// Untimed operations on each subject: a count, so that a slow cache is full and evicting too.
    pub fn warm_up(&self) -> usize {
        match self.workload {
            Workload::Expiring => self.capacity,
            workload if workload.inserts_on_miss() => MIN_WARM_UP.max(10 * self.capacity),
            Workload::Churn | Workload::ChurnArc => 3 * self.capacity,
            Workload::Iterate | Workload::Create => MAX_BATCH,
            _ => MIN_WARM_UP,
        }
    }

    pub fn drawn_keys(&self, batch: Batch) -> &[u64] {
        let start = (batch.position % self.period as u64) as usize;
        &self.streams[batch.thread][start..start + batch.len]
    }

    /// Keys that no other batch of any thread has.
    pub fn new_keys(&self, batch: Batch) -> impl Iterator<Item = u64> {
        let threads = self.threads as u64;
        let positions = batch.position..batch.position + batch.len as u64;
        positions.map(move |position| position * threads + batch.thread as u64)
    }

    /// The new key that the same thread had [`REMOVAL_LAG`] keys before `key`, if it had so many.
    pub fn key_to_remove(&self, key: u64) -> Option<u64> {
        key.checked_sub(REMOVAL_LAG * self.threads as u64)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn churn_never_repeats_a_key() {
        let inputs = Inputs::new(Workload::Churn, 3, 1);
        let mut seen = HashSet::new();
        for thread in 0..3 {
            for position in [0, 16, inputs.period as u64] {
                seen.extend(inputs.new_keys(Batch { thread, position, len: 16 }));
            }
        }
        assert_eq!(seen.len(), 3 * 3 * 16);
    }

    #[test]
    fn a_thread_removes_its_own_earlier_keys() {
        let inputs = Inputs::new(Workload::RemoveArc, 3, 1);
        let keys = |position| inputs.new_keys(Batch { thread: 2, position, len: 16 });
        let removed = keys(REMOVAL_LAG - 8).filter_map(|key| inputs.key_to_remove(key));
        assert_eq!(Vec::from_iter(removed), Vec::from_iter(keys(0).take(8)));
    }
}
