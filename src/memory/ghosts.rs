//! Sampling the misses that more memory would have saved.
//!
//! A sample of the evicted keys is remembered, each with how many bytes the cache had evicted until then. If such a key is
//! missed, the bytes that have been evicted since are its *distance*: about how much more memory would have kept it.
//!
//! A key's chance of being in the sample is its weight over a *unit*, so no large entry is overlooked.

use std::mem;
use std::sync::Arc;

use super::rebalancer::Rebalancer;
use crate::engine::Observer;
use crate::sys::hash::KeyHash;
use crate::sys::memory::OnceBox;
use crate::sys::sync::advisory::{AtomicU64, AtomicUsize};
use crate::sys::sync::{Mutex, Relaxed, lock, try_lock};

/// How many units make up the whole budget.
pub(super) const SAMPLES_PER_BUDGET: u64 = 2_048;
/// A cache has room for this many ghosts, or for its part of the last number if there are many caches.
const MOST_SLOTS: usize = 4_096;
const LEAST_SLOTS: usize = 128;
const SLOTS_PER_BUDGET: usize = 4 * MOST_SLOTS;
/// The budget is woken after this many samples.
const SAMPLES_PER_REPORT: u32 = 32;
/// Distances are counted in classes, of which two make a doubling.
pub(super) const CLASSES: usize = 128;

/// The greatest distance in a class.
pub(super) fn distance_of(class: usize) -> f64 {
    (class as f64 / 2.0).exp2()
}

/// An estimate from a sample.
#[derive(Clone, Copy, Default)]
pub(super) struct Count {
    pub(super) sum: f32,
    pub(super) variance: f32,
}

/// What has happened since the last report.
pub(super) struct Report {
    /// The evictions in the sample.
    pub(super) samples: u32,
    /// The misses of evicted keys, by the class of their distance.
    pub(super) misses: [Count; CLASSES],
}

impl Default for Report {
    fn default() -> Self {
        Self { samples: 0, misses: [Count::default(); CLASSES] }
    }
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// The table's counts when it was evicted.
    number: u32,
    position: f64,
    /// How many keys it stands for.
    keys: f32,
}

#[derive(Default)]
struct Table {
    ghosts: Vec<Ghost>,
    /// The evictions in the sample, which wrap, and the bytes that they stand for.
    number: u32,
    position: f64,
    report: Report,
}

pub(super) struct Ghosts {
    unit: AtomicU64,
    /// No share could hold an entry that weighs more.
    heaviest: AtomicU64,
    slots_wanted: AtomicUsize,
    /// Each ghost's mark, or 0. Most misses look no further than this. It is made at the first eviction.
    marks: OnceBox<Vec<AtomicU64>>,
    /// A caller who finds it locked leaves its event out.
    table: Mutex<Table>,
    budget: Arc<Rebalancer>,
}

/// The index and the policy use the hash's bits too, so they are mixed again.
fn mark_of(hash: KeyHash) -> u64 {
    let mixed = u64::from(hash.0).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1
}

fn slot_of(mark: u64, slots: usize) -> usize {
    (mark >> 16) as usize & (slots - 1)
}

impl Ghosts {
    pub(super) fn new(budget: Arc<Rebalancer>) -> Self {
        Self {
            unit: 1.into(),
            heaviest: 0.into(),
            slots_wanted: MOST_SLOTS.into(),
            marks: OnceBox::default(),
            table: Mutex::default(),
            budget,
        }
    }

    pub(super) fn fit_to(&self, limit: u64, ceiling: u64, caches: usize) {
        self.unit.store((limit / SAMPLES_PER_BUDGET).max(1), Relaxed);
        self.heaviest.store(limit.min(ceiling), Relaxed);
        let slots = SLOTS_PER_BUDGET / caches.next_power_of_two();
        self.slots_wanted.store(slots.clamp(LEAST_SLOTS, MOST_SLOTS), Relaxed);
    }

    pub(super) fn take_report(&self) -> Report {
        mem::take(&mut lock(&self.table).report)
    }
}

impl Observer for Ghosts {
    fn missed(&self, hash: KeyHash) {
        let Some(marks) = self.marks.get() else { return };
        let mark = mark_of(hash);
        let slot = slot_of(mark, marks.len());
        let is_ghost = || marks[slot].load(Relaxed) == mark;
        let Some(mut table) =
            is_ghost().then(|| try_lock(&self.table)).flatten().filter(|_| is_ghost())
        else {
            return;
        };
        marks[slot].store(0, Relaxed);
        let ghost = table.ghosts[slot];
        let class = (2.0 * (table.position - ghost.position).max(1.0).log2()).ceil() as usize;
        // It also stands for the ghosts of its age that later ones have overwritten.
        let laps = table.number.wrapping_sub(ghost.number) as f32 / marks.len() as f32;
        let keys = ghost.keys * laps.min(1.0).exp();
        let count = &mut table.report.misses[class.min(CLASSES - 1)];
        count.sum += keys;
        count.variance += keys * ghost.keys;
    }

    fn lost(&self, hash: KeyHash, weight: u64) {
        let (mark, unit) = (mark_of(hash), self.unit.load(Relaxed));
        let draw = (u128::from(mark) * u128::from(unit)) >> 64;
        if draw >= weight.into() || weight > self.heaviest.load(Relaxed) {
            return;
        }
        let Some(mut table) = try_lock(&self.table) else { return };
        let Table { ghosts, number, position, report } = &mut *table;
        let marks = self
            .marks
            .get_or_init(|| (0..self.slots_wanted.load(Relaxed)).map(|_| 0.into()).collect());
        ghosts.resize(marks.len(), Ghost::default());
        let (slot, bytes, weight) =
            (slot_of(mark, marks.len()), weight.max(unit) as f64, weight as f64);
        // Of the other bytes that it stands for, about half were evicted before it.
        ghosts[slot] = Ghost {
            number: *number,
            position: *position + (bytes - weight) / 2.0,
            keys: (bytes / weight) as f32,
        };
        marks[slot].store(mark, Relaxed);
        *number = number.wrapping_add(1);
        *position += bytes;
        report.samples = report.samples.saturating_add(1);
        if report.samples == SAMPLES_PER_REPORT {
            self.budget.wake();
        }
    }
}
