//! Sampling the misses that more memory would have saved.
//!
//! A sample of the evicted keys is remembered, each with how many bytes the cache had evicted until then. If such a key is
//! missed, the bytes that have been evicted since are its *distance*: about how much more memory would have kept it.

use std::mem;
use std::sync::Arc;

use super::waker::Waker;
use crate::engine::Observer;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Mutex, Relaxed, advisory, lock, try_lock};

const SLOTS: usize = 4_096;
/// The sample is thinned until this many of its entries would fill the whole budget.
pub(super) const SAMPLES_PER_BUDGET: f64 = 2_048.0;
/// The budget is woken after this many.
const SAMPLES_PER_REPORT: u32 = 32;
/// Distances are counted in classes, of which two make a doubling.
pub(super) const CLASSES: usize = 128;

/// The greatest distance in a class.
pub(super) fn distance_of(class: usize) -> f64 {
    (class as f64 / 2.0).exp2()
}

/// What has happened since the last report.
pub(super) struct Report {
    /// The sampled evictions.
    pub(super) evictions: u32,
    /// How many keys each sampled one stands for.
    pub(super) scale: f64,
    /// The sampled misses of evicted keys, by the class of their distance.
    pub(super) misses: [f32; CLASSES],
}

impl Report {
    fn new(scale: f64) -> Self {
        Self { evictions: 0, scale, misses: [0.0; CLASSES] }
    }
}

#[derive(Clone, Copy)]
struct Ghost {
    hash: KeyHash,
    /// The table's counts before it was evicted.
    number: u32,
    position: f64,
}

struct Table {
    /// It is made at the first eviction.
    slots: Vec<Option<Ghost>>,
    /// The sampled evictions, which wrap, and the bytes that they stand for.
    number: u32,
    position: f64,
    report: Report,
}

pub(super) struct Ghosts {
    /// A key is in the sample if its hash has none of these bits.
    unsampled_bits: advisory::AtomicU64,
    /// A caller who finds it locked leaves its event out.
    table: Mutex<Table>,
    budget: Arc<Waker>,
}

impl Ghosts {
    pub(super) fn new(budget: Arc<Waker>) -> Self {
        let table = Table { slots: Vec::new(), number: 0, position: 0.0, report: Report::new(1.0) };
        Self { unsampled_bits: 0.into(), table: Mutex::new(table), budget }
    }

    /// Also fits the sample to entries of `mean_weight` in a budget of `limit`.
    pub(super) fn take_report(&self, mean_weight: f64, limit: u64) -> Report {
        let mut table = lock(&self.table);
        let wanted =
            (limit as f64 / mean_weight / SAMPLES_PER_BUDGET).clamp(1.0, f64::from(1 << 20));
        let mut scale = table.report.scale;
        // A change loses some ghosts, so the scale stays while it is near enough.
        if !(wanted / 1.6..=wanted * 1.6).contains(&scale) {
            scale = wanted.log2().round().exp2();
            self.unsampled_bits.store(scale as u64 - 1, Relaxed);
        }
        mem::replace(&mut table.report, Report::new(scale))
    }

    /// The key's slot, if it is in the sample. The hash is mixed again, since the index and the policy use its bits too.
    fn slot(&self, hash: KeyHash) -> Option<usize> {
        let mixed = u64::from(hash.0).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (mixed & self.unsampled_bits.load(Relaxed) == 0).then_some((mixed >> 20) as usize % SLOTS)
    }
}

impl Observer for Ghosts {
    fn missed(&self, hash: KeyHash) {
        let Some(slot) = self.slot(hash) else { return };
        let Some(mut table) = try_lock(&self.table) else { return };
        let Some(ghost) =
            table.slots.get_mut(slot).and_then(|slot| slot.take_if(|ghost| ghost.hash == hash))
        else {
            return;
        };
        let class = (2.0 * (table.position - ghost.position).max(1.0).log2()).ceil() as usize;
        // It stands for the ghosts of its age that later ones have overwritten.
        let laps = table.number.wrapping_sub(ghost.number) as f32 / SLOTS as f32;
        table.report.misses[class.min(CLASSES - 1)] += laps.min(1.0).exp();
    }

    fn lost(&self, hash: KeyHash, weight: u64) {
        let Some(slot) = self.slot(hash) else { return };
        let Some(mut table) = try_lock(&self.table) else { return };
        let Table { slots, number, position, report } = &mut *table;
        slots.resize(SLOTS, None);
        // Of the bytes that it stands for, about half were evicted before it.
        let bytes = weight as f64 * report.scale;
        slots[slot] = Some(Ghost {
            hash,
            number: *number,
            position: *position + (bytes - weight as f64) / 2.0,
        });
        *number = number.wrapping_add(1);
        *position += bytes;
        report.evictions = report.evictions.saturating_add(1);
        if report.evictions == SAMPLES_PER_REPORT {
            self.budget.wake();
        }
    }
}
