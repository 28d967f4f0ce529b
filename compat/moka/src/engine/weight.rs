//! Translating weights. An entry of weight 0 takes no room in moka, but counts as 1 in secondhand.
//!
//! So weights are multiplied by a large unit, and the capacity is given a fraction of a unit more. Weightless
//! entries then fill that fraction, and only each further 65,536 of them count as 1.

const UNIT: u64 = 1 << 16;

pub(super) fn scale_weight(weight: u32) -> u64 {
    u64::from(weight) * UNIT
}

pub(super) fn scale_capacity(capacity: u64) -> u64 {
    capacity.saturating_mul(UNIT) | (UNIT - 1)
}

pub(super) fn unscale(total: u64) -> u64 {
    total / UNIT
}
