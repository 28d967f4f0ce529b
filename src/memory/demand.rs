//! What memory is worth to one cache, in the misses that a byte of it saves.
//!
//! Time is counted in *turnovers*: one is when the caches have evicted about as much as the whole budget holds. So a budget
//! learns at the pace of its traffic, with no clock, and the counts of all its caches cover the same stretch of time.

use super::ghosts::{CLASSES, Report, distance_of};

/// The past fades over this many turnovers. What a cache is doing now is judged by the last one.
const MEMORY: f64 = 4.0;
/// A price fades more slowly, since the only way to check it is to take the memory away.
const PRICE_MEMORY: f64 = 16.0;
/// Growth by less than this part of the capacity is too little to judge by.
const LEAST_GROWTH: f64 = 0.25;
/// No byte is taken to be worth more than this many of the cache's mean ones.
const MOST_OVER_MEAN: f64 = 4.0;
/// By how many of its sampling errors a count may be wrong.
const DEVIATIONS: f64 = 2.0;

/// Each figure is a sum in which the past fades.
pub(super) struct Demand {
    /// The misses of evicted keys by the class of their distance, and their variances.
    misses: [f64; CLASSES],
    variances: [f64; CLASSES],
    lookups: f64,
    latest_lookups: f64,
    /// By how much the cache's contents have grown of late.
    growth: f64,
    /// What the cache last gained from a further byte, for each of its lookups. Ghosts cannot show what it would lose with less.
    price: f64,
}

impl Default for Demand {
    fn default() -> Self {
        let none = [0.0; CLASSES];
        Self {
            misses: none,
            variances: none,
            lookups: 0.0,
            latest_lookups: 0.0,
            growth: 0.0,
            price: 0.0,
        }
    }
}

impl Demand {
    pub(super) fn add(&mut self, turnovers: f64, report: &Report, lookups: u64, growth: f64) {
        let [latest, kept, price_kept] =
            [1.0, MEMORY, PRICE_MEMORY].map(|memory| (-turnovers / memory).exp());
        for ((misses, variance), sampled) in
            self.misses.iter_mut().zip(&mut self.variances).zip(report.misses)
        {
            *misses = *misses * kept + f64::from(sampled.sum);
            *variance = *variance * kept * kept + f64::from(sampled.variance);
        }
        self.lookups = self.lookups * kept + lookups as f64;
        self.latest_lookups = self.latest_lookups * latest + lookups as f64;
        self.growth = self.growth * latest + growth;
        self.price *= price_kept;
    }

    /// The most misses that a byte would save, over any growth. Distances beyond the budget count too, because a cache hits on
    /// as much of a loop as it holds.
    fn slope(&self, capacity: u64, deviations: f64) -> f64 {
        let (mut misses, mut variance, mut best) = (0.0, 0.0, 0.0_f64);
        for class in 0..CLASSES {
            misses += self.misses[class];
            variance += self.variances[class];
            let bytes = distance_of(class).max(capacity as f64 * LEAST_GROWTH);
            best = best.max((misses + deviations * f64::sqrt(variance)) / bytes);
        }
        best
    }

    /// What the cache surely gains from each further byte.
    pub(super) fn gain(&self, capacity: u64) -> f64 {
        self.slope(capacity, -DEVIATIONS)
    }

    /// What it may lose with each byte that it gives up.
    pub(super) fn loss(&self, capacity: u64) -> f64 {
        self.slope(capacity, DEVIATIONS)
            .max(self.price * self.lookups)
            .min(self.mean_worth(capacity) * MOST_OVER_MEAN)
    }

    /// What its mean byte would be worth if all its lookups hit, at their latest rate.
    pub(super) fn mean_worth(&self, capacity: u64) -> f64 {
        self.latest_lookups * MEMORY / capacity.max(1) as f64
    }

    pub(super) fn growth(&self) -> f64 {
        self.growth.max(0.0)
    }

    /// Notes that the cache is about to grow.
    pub(super) fn note_price(&mut self, capacity: u64) {
        self.price = self.gain(capacity) / self.lookups.max(1.0);
    }
}
