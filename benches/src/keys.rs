//! Keys and values. Key streams are drawn before anything is timed, and are the same on every run.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand_distr::{Distribution, Zipf};

/// The length of a [`string_key`].
pub const STRING_KEY_BYTES: usize = 29;

/// The lengths of [`Values`], which are all equally common.
pub const VALUE_BYTES: RangeInclusive<usize> = 64..=320;

/// The keys `0..keys`, with a Zipf popularity.
#[derive(Clone, Copy)]
pub struct Popularity {
    /// How many keys there are; at least 1.
    pub keys: u64,
    /// The skew: 0 is uniform.
    pub exponent: f64,
}

impl Popularity {
    /// One stream of `length` keys for each thread. All agree on which keys are popular.
    ///
    /// Ranks are dealt to keys at random, so that filling a cache in key order does not put the
    /// popular entries side by side in memory.
    pub fn streams(self, threads: usize, length: usize) -> Vec<Vec<u64>> {
        let zipf = Zipf::new(self.keys as f64, self.exponent).expect("a valid popularity");
        let mut by_rank: Vec<u64> = (0..self.keys).collect();
        by_rank.shuffle(&mut SmallRng::seed_from_u64(0));

        let mut streams = vec![Vec::with_capacity(length); threads];
        thread::scope(|scope| {
            for (stream, seed) in streams.iter_mut().zip(1..) {
                let by_rank = &by_rank;
                scope.spawn(move || {
                    let ranks = zipf.sample_iter(SmallRng::seed_from_u64(seed)).take(length);
                    stream
                        .extend(ranks.map(|rank| by_rank[(rank as usize).min(by_rank.len()) - 1]));
                });
            }
        });
        streams
    }
}

/// A 29-byte key for each number below 10^16.
pub fn string_key(key: u64) -> String {
    format!("user:profile:{key:016}")
}

/// A source of text values, whose length depends only on the key.
pub struct Values(String);

impl Default for Values {
    fn default() -> Self {
        Self("v".repeat(*VALUE_BYTES.end()))
    }
}

impl Values {
    /// A new copy of the key's value.
    #[inline]
    pub fn allocate(&self, key: u64) -> Arc<str> {
        let (shortest, longest) = VALUE_BYTES.into_inner();
        Arc::from(&self.0[..shortest + key as usize % (longest - shortest + 1)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_draw_different_streams_with_the_same_favourite() {
        let popularity = Popularity { keys: 100, exponent: 0.99 };
        let streams = popularity.streams(2, 5_000);
        let favourite = |stream: &[u64]| {
            (0..100).max_by_key(|key| stream.iter().filter(|drawn| *drawn == key).count())
        };
        assert_ne!(streams[0], streams[1]);
        assert_eq!(favourite(&streams[0]), favourite(&streams[1]));
        assert_eq!(streams, popularity.streams(2, 5_000));
    }

    #[test]
    fn string_keys_are_29_bytes() {
        assert_eq!([0, 999_999].map(|key| string_key(key).len()), [STRING_KEY_BYTES; 2]);
    }
}
