//! The workloads, and the keys that each one needs.

use clap::ValueEnum;
use secondhand_benches::keys::{Popularity, string_key};

use crate::job::{Batch, MAX_BATCH};

/// Keys drawn for all threads together. A stream repeats, so it must dwarf the cache: a short
/// loop would leave out the rare keys and raise every hit ratio.
const TOTAL_STREAM_LENGTH: usize = 1 << 22;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    /// get; 50,000 resident keys, Zipf 0.99, capacity 100,000
    Read,
    /// as read, through pin(), against a HashMap with no synchronisation
    ReadPinned,
    /// as read, with a time to live, against secondhand without one
    ReadTtl,
    /// get; 1,000,000 resident keys, Zipf 0.6, capacity 1,200,000
    ReadLarge,
    /// as read, with 3 gets to 1 overwrite
    Mixed,
    /// get, and insert on a miss; 1,000,000 keys, Zipf 0.99, capacity 100,000
    CacheAside,
    /// as cache-aside, through the subject's single-flight loading if it has any
    Load,
    /// insert keys that are always new; capacity 100,000
    Churn,
    /// as cache-aside, with 29-byte String keys and shared str values
    Strings,
}

impl Workload {
    fn capacity(self) -> usize {
        match self {
            Self::ReadLarge => 1_200_000,
            _ => 100_000,
        }
    }

    /// `None` if keys are not drawn but always new.
    fn popularity(self) -> Option<Popularity> {
        let (keys, exponent) = match self {
            Self::Read | Self::ReadPinned | Self::ReadTtl | Self::Mixed => (50_000, 0.99),
            Self::ReadLarge => (1_000_000, 0.6),
            Self::CacheAside | Self::Load | Self::Strings => (1_000_000, 0.99),
            Self::Churn => return None,
        };
        Some(Popularity { keys, exponent })
    }

    pub fn evicts(self) -> bool {
        matches!(self, Self::CacheAside | Self::Load | Self::Churn | Self::Strings)
    }

    pub fn writes(self) -> bool {
        self.evicts() || self == Self::Mixed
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
            (Workload::Strings, Some(popularity)) => (0..popularity.keys).map(string_key).collect(),
            _ => Vec::new(),
        };
        Self { workload, threads, capacity, resident_keys, streams, period, strings }
    }

    /// Untimed operations on each subject: a count, so that a slow cache is full and evicting too.
    pub fn warm_up(&self) -> usize {
        match self.workload {
            Workload::CacheAside | Workload::Load | Workload::Strings => 10 * self.capacity,
            Workload::Churn => 3 * self.capacity,
            _ => 300_000,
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
}
