//! The *budget*: the capacity of the whole cache, and the count and weight of the entries that it holds.
//!
//! To *charge* an entry is to add it to the total, and to *credit* it is to subtract it.
//!
//! # Invariants
//!
//! - The total never exceeds what the cache holds. An entry is charged after it is linked, and is credited before it is
//!   unlinked or in the same step as the entry that it makes room for. So nothing is evicted while everything fits. The
//!   total omits only the entries of writes in progress, which bounds the overshoot.
//! - Far from the limit, charges accumulate in striped counters (*stripes*), so that writers share no cache line. A
//!   thread that adds to a stripe or raises the total then checks whether the limit is near, and if so flushes the
//!   stripes into the total. These accesses are `SeqCst`, so of two such writers one sees the other.
//! - The sweeper evicts no excess while a [`ShrinkGuard`] is held, so the limit holds when the call that
//!   lowered it returns.
//! - A full cache that swaps one entry for another of equal weight writes nothing here.

use std::ops::{Add, Neg};

use crossbeam_utils::CachePadded;

use crate::sys::sync::{
    self, AtomicBool, AtomicI64, AtomicU64, Relaxed, SeqCst, advisory, between_seq_cst, sized,
};

/// The most entries that a stripe counts before it is flushed into the total.
const STRIPE_ENTRIES: i64 = sized(16, 1) as i64;
const MAX_STRIPES: usize = 16;
/// A stripe's word has its entries in this many low bits, and their weight above.
const ENTRY_BITS: u32 = 8;

/// A number of entries and their weight, which may be negative.
///
/// Each weight is split at 32 bits and the halves are summed apart, so that no sum overflows.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Charge {
    entries: i64,
    low: i64,
    high: i64,
}

impl Charge {
    pub(crate) const NONE: Self = Self { entries: 0, low: 0, high: 0 };
    /// The least weight, with no entry.
    pub(crate) const UNIT: Self = Self { entries: 0, low: 1, high: 0 };

    /// A weight of 0 is that of a placeholder, which is no entry.
    #[inline]
    pub(crate) fn entry(weight: u64) -> Self {
        Self {
            entries: (weight != 0).into(),
            low: i64::from(weight as u32),
            high: (weight >> 32) as i64,
        }
    }

    /// What it takes to count an entry of the `new` weight in the place of one of the `old`.
    #[inline(always)]
    pub(crate) fn replacing(old: u64, new: u64) -> Self {
        Self::entry(new) + -Self::entry(old)
    }

    #[inline]
    pub(crate) fn weight(self) -> i128 {
        if self.high == 0 {
            return self.low.into();
        }
        crate::sys::memory::rarely();
        (i128::from(self.high) << 32) + i128::from(self.low)
    }

    fn from_stripe(word: u64) -> Self {
        Self { entries: i64::from(word as u8), low: (word >> ENTRY_BITS) as i64, high: 0 }
    }
}

impl Add for Charge {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self {
            entries: self.entries + other.entries,
            low: self.low + other.low,
            high: self.high + other.high,
        }
    }
}

impl Neg for Charge {
    type Output = Self;

    #[inline]
    fn neg(self) -> Self {
        Self { entries: -self.entries, low: -self.low, high: -self.high }
    }
}

/// A key's pinned weight before and after a compare-and-swap on its slot.
#[derive(Clone, Copy)]
pub(crate) struct PinChange {
    pub(crate) from: Charge,
    pub(crate) to: Charge,
}

impl PinChange {
    /// The change when an entry of this weight stops being pinned.
    pub(crate) fn ending(weight: u64) -> Self {
        Self { from: Charge::entry(weight), to: Charge::NONE }
    }
}

#[derive(Default)]
struct Total {
    entries: AtomicI64,
    low: AtomicI64,
    high: AtomicI64,
}

impl Total {
    #[inline]
    fn weight(&self) -> i128 {
        Charge { entries: 0, low: self.low.load(SeqCst), high: self.high.load(SeqCst) }.weight()
    }

    /// The weight, for estimates. It is no more than `i64::MAX`, and no less than 0.
    #[inline]
    fn rough_weight(&self) -> i64 {
        if self.high.load(Relaxed) == 0 {
            return self.low.load(Relaxed).max(0);
        }
        crate::sys::memory::rarely();
        self.weight().clamp(0, i64::MAX.into()) as i64
    }

    #[inline]
    fn add(&self, charge: Charge) {
        for (part, change) in
            [(&self.low, charge.low), (&self.high, charge.high), (&self.entries, charge.entries)]
        {
            if change != 0 {
                part.fetch_add(change, SeqCst);
            }
        }
    }

    /// Adds `charge` if `allowed` accepts the weight that the total then has.
    #[inline]
    fn add_if(&self, charge: Charge, allowed: impl Fn(i128) -> bool) -> bool {
        let high = self.high.load(SeqCst) + charge.high;
        let add = |low| {
            Some(low + charge.low).filter(|&low| allowed(Charge { entries: 0, low, high }.weight()))
        };
        if self.low.fetch_update(SeqCst, SeqCst, add).is_err() {
            return false;
        }
        self.add(Charge { low: 0, ..charge });
        // The high halves are not added in the same step, so two huge charges may both have passed.
        if charge.high > 0 && !allowed(self.weight()) {
            self.add(-charge);
            return false;
        }
        true
    }
}

/// Which kind of thread is evicting the *excess*, the weight by which the cache is over its limit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Evictor {
    Caller,
    Sweeper,
}

/// Held by a call that may put the cache over its limit, and that then evicts all of the excess itself.
pub(crate) struct ShrinkGuard<'b>(&'b Budget);

impl Drop for ShrinkGuard<'_> {
    fn drop(&mut self) {
        self.0.shrinks.fetch_sub(1, SeqCst);
    }
}

pub(crate) struct Budget {
    limit: AtomicU64,
    /// Whether the cache has a capacity, which it then has for good. Without one, `limit` is `u64::MAX` and may be
    /// exceeded.
    bounded: AtomicBool,
    max_entry_weight: u64,
    /// The most weight that a stripe counts before it is flushed into the total.
    allowance: AtomicU64,
    weighted: bool,
    /// No entry of a weight above 1 is heavier, unless it has only just been linked.
    heaviest: advisory::AtomicU64,
    stripes: Box<[CachePadded<AtomicU64>]>,
    /// The total of the cache's entries, apart from what is still in the stripes.
    held: CachePadded<Total>,
    /// The pinned part of `held`, which likewise never overstates.
    pinned: CachePadded<Total>,
    /// `pinned`, plus the pins that are being added or removed. It never understates, so pins cannot exceed the limit.
    reserved: CachePadded<Total>,
    /// How many [`ShrinkGuard`]s are held.
    shrinks: CachePadded<AtomicU64>,
}

impl Budget {
    /// `weighted` says whether entries are expected to weigh more than 1.
    pub(crate) fn new(capacity: Option<u64>, max_entry_weight: u64, weighted: bool) -> Self {
        let stripes = (2 * sync::parallelism()).next_power_of_two().min(sized(MAX_STRIPES, 1));
        let limit = capacity.unwrap_or(u64::MAX);
        Self {
            limit: AtomicU64::new(limit),
            bounded: AtomicBool::new(capacity.is_some()),
            max_entry_weight,
            allowance: AtomicU64::new(allowance(limit, stripes, weighted)),
            weighted,
            heaviest: 0.into(),
            stripes: (0..stripes).map(|_| CachePadded::default()).collect(),
            held: CachePadded::default(),
            pinned: CachePadded::default(),
            reserved: CachePadded::default(),
            shrinks: CachePadded::default(),
        }
    }

    pub(crate) fn max_entry_weight(&self) -> u64 {
        self.max_entry_weight
    }

    pub(crate) fn capacity(&self) -> Option<u64> {
        self.bounded.load(SeqCst).then(|| self.limit())
    }

    #[inline]
    fn limit(&self) -> u64 {
        self.limit.load(SeqCst)
    }

    /// Whether an entry of this weight is refused, whatever else the cache holds.
    #[inline]
    pub(crate) fn is_too_heavy(&self, weight: u64) -> bool {
        weight > self.limit() || weight > self.max_entry_weight
    }

    pub(crate) fn set_capacity(&self, capacity: u64) {
        self.limit.store(capacity, SeqCst);
        self.bounded.store(true, SeqCst);
        self.allowance.store(allowance(capacity, self.stripes.len(), self.weighted), SeqCst);
        between_seq_cst();
        self.flush_stripes();
    }

    #[inline]
    fn fits(&self, weight: i128) -> bool {
        weight <= self.limit().into() || !self.bounded.load(SeqCst)
    }

    fn striped(&self) -> Charge {
        self.stripes
            .iter()
            .fold(Charge::NONE, |sum, stripe| sum + Charge::from_stripe(stripe.load(Relaxed)))
    }

    pub(crate) fn len(&self) -> usize {
        (self.held.entries.load(Relaxed) + self.striped().entries).max(0) as usize
    }

    /// The entries outside the stripes, which in a full cache is all of them.
    #[inline]
    pub(crate) fn rough_len(&self) -> usize {
        self.held.entries.load(Relaxed).max(0) as usize
    }

    pub(crate) fn weight(&self) -> u64 {
        (self.held.weight() + self.striped().weight()).clamp(0, u64::MAX.into()) as u64
    }

    /// As [`Budget::len`], without the pinned entries.
    pub(crate) fn unpinned_len(&self) -> usize {
        self.len().saturating_sub(self.pinned.entries.load(Relaxed).max(0) as usize)
    }

    pub(crate) fn has_pinned(&self) -> bool {
        self.pinned.entries.load(Relaxed) > 0
    }

    /// As [`Budget::rough_len`], without the pinned entries. The eviction policy works on these alone.
    #[inline]
    pub(crate) fn rough_unpinned_len(&self) -> usize {
        (self.held.entries.load(Relaxed) - self.pinned.entries.load(Relaxed)).max(0) as usize
    }

    #[inline]
    fn unpinned_weight(&self) -> u64 {
        (self.held.rough_weight() - self.pinned.rough_weight()).max(1) as u64
    }

    /// The weight for which the pinned entries leave room.
    #[inline]
    pub(crate) fn room_beside_pinned(&self) -> u64 {
        self.limit().saturating_sub(self.pinned_weight())
    }

    pub(crate) fn pinned_weight(&self) -> u64 {
        self.pinned.weight().clamp(0, u64::MAX.into()) as u64
    }

    /// How many unpinned entries of their present mean weight the cache has room for.
    #[inline]
    pub(crate) fn entries_when_full(&self) -> f64 {
        let entries = self.rough_unpinned_len();
        let weight = self.unpinned_weight();
        let room = self.limit().saturating_sub(self.pinned.rough_weight() as u64) as f64;
        if weight > entries as u64 && entries > 0 {
            room * entries as f64 / weight as f64
        } else {
            room
        }
    }

    /// How many unpinned entries of their present mean weight it would take to weigh this much, roughly, and at least 1.
    #[inline]
    pub(crate) fn in_mean_weights(&self, weight: u64) -> u64 {
        let entries = self.rough_unpinned_len();
        let held = self.unpinned_weight();
        if weight.saturating_mul(entries as u64) < 2 * held {
            1
        } else {
            (weight as f64 * entries as f64 / held as f64) as u64
        }
    }

    /// Notes the weight of an entry that has been linked.
    #[inline]
    pub(crate) fn note_weight(&self, weight: u64) {
        if weight > self.heaviest.load(Relaxed) {
            self.heaviest.fetch_max(weight, Relaxed);
        }
    }

    /// Whether an entry may be heavier than `weight`. If so, the caller must [note](Budget::note_weight) the weights of
    /// all entries again.
    pub(crate) fn reset_heaviest_if_above(&self, weight: u64) -> bool {
        let reset = |heaviest| (heaviest > weight).then_some(0);
        self.heaviest.fetch_update(Relaxed, Relaxed, reset).is_ok()
    }

    /// Whether the cache is within its limit now, but would not be with `weight` more. It may wrongly return false if
    /// the sums exceed 64 bits.
    #[inline]
    pub(crate) fn is_too_full_for(&self, weight: u64) -> bool {
        // The total is negative while stripes hold the charges of entries that have left.
        let Ok(held) = u64::try_from(self.held.low.load(SeqCst)) else { return false };
        // With no capacity, the room is more than any weight that is let through here.
        let room = self.limit().wrapping_sub(held);
        room < weight && (self.held.high.load(SeqCst) as u64 | (weight >> 32)) == 0
    }

    /// Adds `charge` if it fits, and returns whether it did. A charge that adds no weight always fits.
    #[inline]
    pub(crate) fn try_charge(&self, charge: Charge, stripe: usize) -> bool {
        charge == Charge::NONE || self.try_change(charge, stripe)
    }

    fn try_change(&self, charge: Charge, stripe: usize) -> bool {
        if charge.weight() <= 0 {
            self.credit(charge, stripe);
            return true;
        }
        let weight = self.held.weight() + charge.weight();
        self.fits(weight) && self.try_raise(charge, weight, stripe)
    }

    /// Adds a charge that would bring the total `to` this weight: to a stripe if the limit is far, or else to the
    /// total.
    #[inline(never)]
    fn try_raise(&self, charge: Charge, to: i128, stripe: usize) -> bool {
        let allowance = self.allowance.load(SeqCst);
        if self.is_near_limit(to, allowance) {
            self.flush_stripes();
        } else if self.adjust_stripe(stripe, charge, allowance) {
            between_seq_cst();
            if self.allowance.load(SeqCst) != allowance
                || self.is_near_limit(self.held.weight(), allowance)
            {
                self.flush_stripes();
            }
            return true;
        } else {
            self.flush_stripe(self.stripe(stripe));
        }
        let raised = self.held.add_if(charge, |weight| self.fits(weight));
        self.flush_stripes_if_near();
        raised
    }

    /// Counts a charge that adds no weight.
    #[inline(never)]
    pub(crate) fn credit(&self, charge: Charge, stripe: usize) {
        debug_assert!(charge.weight() <= 0, "a credit adds no weight");
        if charge.low > 0 || !self.adjust_stripe(stripe, charge, u64::MAX) {
            self.held.add(charge);
        }
    }

    /// Adds `charge` whether or not it fits. The caller must then check [`Budget::is_over`], and arrange for eviction.
    #[cold]
    pub(crate) fn force(&self, charge: Charge) {
        self.held.add(charge);
        self.flush_stripes_if_near();
    }

    /// Whether the limit is passed, and some of the weight is not pinned.
    #[inline]
    pub(crate) fn is_over(&self) -> bool {
        self.is_excessive(self.held.weight())
    }

    #[inline]
    fn is_excessive(&self, weight: i128) -> bool {
        !self.fits(weight) && weight > self.pinned.weight()
    }

    /// Subtracts one [`Charge::UNIT`] if there is an excess, so that two threads do not both evict for the same unit.
    /// On success the caller evicts one entry, and then adds the unit back.
    pub(crate) fn claim_excess_unit(&self, evictor: Evictor) -> bool {
        let may_take = || {
            // A shrink is counted before it makes an excess, so whoever has seen that excess sees the count.
            between_seq_cst();
            evictor == Evictor::Caller || self.shrinks.load(SeqCst) == 0
        };
        self.held.add_if(-Charge::UNIT, |weight| self.is_excessive(weight + 1) && may_take())
    }

    pub(crate) fn start_shrink(&self) -> ShrinkGuard<'_> {
        self.shrinks.fetch_add(1, SeqCst);
        ShrinkGuard(self)
    }

    /// Whether an entry of this weight is not too heavy, and nothing is pinned that could crowd it out.
    #[inline]
    pub(crate) fn admits_freely(&self, weight: u64) -> bool {
        !self.is_too_heavy(weight) && self.pinned.entries.load(Relaxed) == 0
    }

    /// Whether pinned entries leave room for `more` weight.
    pub(crate) fn fits_beside_pinned(&self, more: Charge) -> bool {
        self.fits(self.pinned.weight() + more.weight())
    }

    /// Sets aside room for a change of pin. [`Budget::repin`] must follow if this succeeds.
    pub(crate) fn reserve(&self, change: PinChange) -> bool {
        let more = change.to + -change.from;
        more.weight() <= 0 || self.reserved.add_if(more, |weight| self.fits(weight))
    }

    /// Accounts for the change of pin that `exchange` makes, if there is one and it returns true.
    #[inline]
    pub(crate) fn repin(&self, change: Option<PinChange>, exchange: impl FnOnce() -> bool) -> bool {
        self.start_repin(change);
        let exchanged = exchange();
        self.finish_repin(change, exchanged);
        exchanged
    }

    /// Comes before an exchange that may change a pin. One that adds weight must have been reserved.
    #[inline(always)]
    pub(crate) fn start_repin(&self, change: Option<PinChange>) {
        if let Some(change) = change {
            self.pinned.add(-change.from);
        }
    }

    #[inline(always)]
    pub(crate) fn finish_repin(&self, change: Option<PinChange>, exchanged: bool) {
        let Some(change) = change else { return };
        self.pinned.add(if exchanged { change.to } else { change.from });
        let more = change.to + -change.from;
        match (exchanged, more.weight() > 0) {
            (true, false) => self.reserved.add(more),
            (false, true) => self.reserved.add(-more),
            _ => {}
        }
    }

    /// Whether full stripes would take a total of `weight` past the limit.
    #[inline]
    fn is_near_limit(&self, weight: i128, allowance: u64) -> bool {
        !self.fits(weight + i128::from(allowance * self.stripes.len() as u64))
    }

    #[inline]
    fn stripe(&self, number: usize) -> &AtomicU64 {
        &self.stripes[number & (self.stripes.len() - 1)]
    }

    /// Adds `charge` to a stripe, unless that would take it below nothing or past its allowance.
    #[inline]
    fn adjust_stripe(&self, stripe: usize, charge: Charge, allowance: u64) -> bool {
        let adjust = |word| {
            let Charge { entries, low, high } = Charge::from_stripe(word) + charge;
            let fits = high == 0
                && (0..=STRIPE_ENTRIES).contains(&entries)
                && u64::try_from(low).is_ok_and(|weight| weight <= allowance);
            fits.then_some((low as u64) << ENTRY_BITS | entries as u64)
        };
        self.stripe(stripe).fetch_update(SeqCst, SeqCst, adjust).is_ok()
    }

    fn flush_stripes_if_near(&self) {
        between_seq_cst();
        if self.is_near_limit(self.held.weight(), self.allowance.load(SeqCst)) {
            self.flush_stripes();
        }
    }

    fn flush_stripes(&self) {
        self.stripes.iter().for_each(|stripe| self.flush_stripe(stripe));
    }

    fn flush_stripe(&self, stripe: &AtomicU64) {
        if stripe.load(SeqCst) != 0 {
            self.held.add(Charge::from_stripe(stripe.swap(0, SeqCst)));
            between_seq_cst();
        }
    }
}

/// The most weight that one stripe may count. All the stripes together hold only a small part of the limit, and the
/// weight fits in a stripe's word.
fn allowance(limit: u64, stripes: usize, weighted: bool) -> u64 {
    let most = if weighted { 1 << 40 } else { STRIPE_ENTRIES as u64 };
    (limit / sized(64 * stripes, 2) as u64).min(most)
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn the_sweeper_takes_none_of_the_excess_that_a_shrink_makes() {
        sync::model(3, || {
            let budget = Arc::new(Budget::new(Some(2), u64::MAX, false));
            budget.force(Charge::entry(2));
            let theirs = Arc::clone(&budget);
            let sweeper = loom::thread::spawn(move || theirs.claim_excess_unit(Evictor::Sweeper));
            let shrink = budget.start_shrink();
            budget.set_capacity(1);
            assert!(budget.claim_excess_unit(Evictor::Caller));
            drop(shrink);
            assert!(!sweeper.join().unwrap());
        });
    }
}
