//! The default hasher, and the part of a key's hash that the cache keeps.

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};

/// The default way to hash keys: fast, and seeded at random for each cache.
///
/// It is not a cryptographic hash. If strangers choose the keys and can time the cache, give
/// [`Builder::hasher`](crate::Builder::hasher) a [`std::hash::RandomState`].
#[derive(Clone, Default)]
pub struct RandomState(foldhash::fast::RandomState);

impl RandomState {
    /// Makes a state with a new seed.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }
}

impl fmt::Debug for RandomState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RandomState").finish_non_exhaustive()
    }
}

impl BuildHasher for RandomState {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

/// The hasher that [`RandomState`] builds. Its output may change between releases.
#[derive(Clone)]
pub struct DefaultHasher(<foldhash::fast::RandomState as BuildHasher>::Hasher);

impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}

/// How many bytes a key writes to a hasher. For strings, lists and what is made of them, that is about how much memory
/// the key owns.
pub(crate) fn hashed_bytes<Q: Hash + ?Sized>(key: &Q) -> u64 {
    struct ByteCount(u64);

    impl Hasher for ByteCount {
        fn write(&mut self, bytes: &[u8]) {
            self.0 += bytes.len() as u64;
        }

        fn finish(&self) -> u64 {
            self.0
        }
    }

    let mut count = ByteCount(0);
    key.hash(&mut count);
    count.finish()
}

macro_rules! forward_writes {
    ($($method:ident($type:ty)),*) => {$(
        #[inline]
        fn $method(&mut self, value: $type) {
            self.0.$method(value);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward_writes!(
        write(&[u8]),
        write_u8(u8),
        write_u16(u16),
        write_u32(u32),
        write_u64(u64),
        write_u128(u128),
        write_usize(usize)
    );

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

/// 32 well-mixed bits of a key's hash. The high ones choose a bucket and the low ones are its fingerprint.
///
/// Each node keeps its own, so that resizing, eviction and expiry never call the user's `Hash`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct KeyHash(pub(crate) u32);

impl KeyHash {
    /// Hashes `key`, and mixes the result so that an identity hasher spreads as well as any.
    #[inline]
    pub(crate) fn of<Q: Hash + ?Sized>(key: &Q, hasher: &impl BuildHasher) -> Self {
        /// The fractions of the golden ratio and of the root of 2, since each half spreads some keys.
        const SPREAD: u128 = 0x9E37_79B9_6A09_E667;
        let product = u128::from(hasher.hash_one(key)) * SPREAD;
        Self(product as u32 ^ (product >> 64) as u32)
    }
}
