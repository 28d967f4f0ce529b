//! The keys, values and hasher that both caches are given.

use std::sync::Arc;

use crate::{CALLS, CAPACITY};

/// foldhash, which is the default of both caches. Its seed is read from memory, as a random one would be.
pub type Hasher = foldhash::fast::SeedableRandomState;

/// How many keys the reads and overwrites choose from. They all fit.
const POPULAR_KEYS: usize = CAPACITY / 2;
const ZIPF_EXPONENT: f64 = 0.99;

const SHORTEST_TEXT: usize = 64;
const LONGEST_TEXT: usize = SHORTEST_TEXT + u8::MAX as usize;
/// The bytes in [`CAPACITY`] text values of the mean length.
pub const CAPACITY_IN_BYTES: u64 = (CAPACITY * (SHORTEST_TEXT + LONGEST_TEXT) / 2) as u64;

/// A different key for each number. Consecutive numbers give keys that are spread evenly over all of `u64`.
#[inline]
pub fn integer(number: usize) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
    (number as u64).wrapping_mul(GOLDEN_RATIO)
}

/// Each key that [`zipf_stream`] can give.
pub fn popular() -> impl Iterator<Item = u64> {
    (0..POPULAR_KEYS).map(integer)
}

/// A key for each call, with a Zipf popularity.
pub fn zipf_stream() -> Vec<u64> {
    let mut total = 0.0;
    let mut running_totals = Vec::new();
    for rank in 1..=POPULAR_KEYS {
        total += (rank as f64).powf(-ZIPF_EXPONENT);
        running_totals.push(total);
    }
    let draw = |call| {
        let point = total * (integer(call) as f64 / u64::MAX as f64);
        integer(running_totals.partition_point(|running_total| *running_total < point))
    };
    (0..CALLS).map(draw).collect()
}

/// A new key of 29 bytes for each call.
pub fn text_stream() -> Vec<String> {
    (0..CALLS).map(|call| format!("user:profile:{:016x}", integer(call))).collect()
}

/// A source of text values.
pub struct Texts(String);

impl Default for Texts {
    fn default() -> Self {
        Self("v".repeat(LONGEST_TEXT))
    }
}

impl Texts {
    /// A new value, whose length depends only on the call's number.
    #[inline]
    pub fn allocate(&self, call: usize) -> Arc<str> {
        let [top_byte, ..] = integer(call).to_be_bytes();
        Arc::from(&self.0[..SHORTEST_TEXT + usize::from(top_byte)])
    }
}
