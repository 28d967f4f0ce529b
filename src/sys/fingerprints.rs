//! Finding the slots of a control word that have a given fingerprint.

#![allow(unsafe_code)]

use crate::sys::sync::sized;

#[cfg(target_arch = "x86_64")]
use by_vector::{BITS_PER_SLOT, matches};
#[cfg(not(target_arch = "x86_64"))]
use by_word::{BITS_PER_SLOT, matches};

pub(crate) const SLOTS: usize = sized(7, 2);

/// The least fingerprint. 0 marks a free slot, and matching by word could confuse 1 with it.
pub(crate) const LEAST_FINGERPRINT: u8 = 2;

#[cfg(any(all(test, not(loom)), not(target_arch = "x86_64")))]
mod by_word {
    use super::SLOTS;

    pub(crate) const BITS_PER_SLOT: usize = 8;
    const LOW_BITS: u64 = 0x0101_0101_0101_0101 >> (64 - 8 * SLOTS);

    #[inline]
    pub(crate) fn matches(fingerprints: u64, bits: u32, least: u8) -> u64 {
        let difference = fingerprints ^ (u64::from((bits as u8).max(least)) * LOW_BITS);
        difference.wrapping_sub(LOW_BITS) & !difference & (LOW_BITS << 7)
    }
}

#[cfg(target_arch = "x86_64")]
mod by_vector {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_cvtsi32_si128, _mm_cvtsi64_si128, _mm_max_epu8, _mm_movemask_epi8,
        _mm_set1_epi8, _mm_shufflelo_epi16, _mm_unpacklo_epi8,
    };

    use super::SLOTS;

    pub(crate) const BITS_PER_SLOT: usize = 1;

    #[inline]
    pub(crate) fn matches(fingerprints: u64, bits: u32, least: u8) -> u64 {
        // SAFETY: every x86-64 processor has SSE2.
        let equal = unsafe {
            let byte = _mm_cvtsi32_si128(bits as i32);
            let bytes = _mm_shufflelo_epi16::<0>(_mm_unpacklo_epi8(byte, byte));
            let wanted = _mm_max_epu8(bytes, _mm_set1_epi8(least as i8));
            _mm_movemask_epi8(_mm_cmpeq_epi8(wanted, _mm_cvtsi64_si128(fingerprints as i64)))
        };
        u64::from(equal as u32 & ((1 << SLOTS) - 1))
    }
}

/// A set of slot numbers, each below [`SLOTS`].
pub(crate) struct SlotSet(u64);

impl SlotSet {
    /// Those whose fingerprint is the low byte of `bits`, or `least` if that is more. The lowest is exact, and one above a
    /// true match may be false.
    #[inline]
    pub(crate) fn matching(fingerprints: u64, bits: u32, least: u8) -> Self {
        Self(matches(fingerprints, bits, least))
    }
}

impl Iterator for SlotSet {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if self.0 == 0 {
            return None;
        }
        let slot = self.0.trailing_zeros() as usize / BITS_PER_SLOT;
        self.0 &= self.0 - 1;
        // SAFETY: `matches` sets bits only for slots.
        unsafe { std::hint::assert_unchecked(slot < SLOTS) };
        Some(slot)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_way_finds_every_match_and_the_first_exactly() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..10_000 {
            let mut draw = || [0, 2, 3, 0x80, 0xFF][rng.random_range(0..5)];
            let (fingerprints, byte): ([u8; 8], u8) = (std::array::from_fn(|_| draw()), draw());
            for least in [0, LEAST_FINGERPRINT] {
                let exact = Vec::from_iter(
                    (0..SLOTS).filter(|slot| fingerprints[*slot] == byte.max(least)),
                );
                let word = by_word::matches(
                    u64::from_le_bytes(fingerprints),
                    0x300 | u32::from(byte),
                    least,
                );
                let by_word =
                    (0..8).filter(|slot| (word >> (slot * by_word::BITS_PER_SLOT)) as u8 != 0);
                let in_use = SlotSet::matching(
                    u64::from_le_bytes(fingerprints),
                    0x300 | u32::from(byte),
                    least,
                );
                for found in [Vec::from_iter(by_word), Vec::from_iter(in_use)] {
                    assert_eq!(found.first(), exact.first(), "{fingerprints:?} {byte}");
                    assert!(
                        exact.iter().all(|slot| found.contains(slot)),
                        "{fingerprints:?} {byte}"
                    );
                }
            }
        }
    }
}
