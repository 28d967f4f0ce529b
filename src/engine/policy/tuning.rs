//! What the adaptive policy learns once in each *period* of evictions, from all shards' counts together.

use super::trial::{LruTrials, Observed};

/// A period favours probation if its latest victims were missed this many times as often as main's,
const REGRET_RATIO: i64 = 4;
/// and at least once in this many evictions.
const EVICTIONS_PER_REGRET: i64 = 300;
/// After this many such periods in a row, each further one gives probation a large step.
const STEADY_PERIODS: u32 = 8;
const STEPS_PER_CAPACITY: i64 = 8;
/// Main has room to spare once it has had no regret for this many periods.
const QUIET_PERIODS: u32 = 16;
/// How much of the earlier periods' evictions and lookups is remembered after each further one.
const KEPT_PER_PERIOD: f64 = 0.9;

/// How many lookups there have been since the cache was made. The counts wrap.
#[derive(Clone, Copy)]
pub(crate) struct Lookups {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
}

#[derive(Default)]
pub(super) struct Tuning {
    /// How many periods in a row have favoured probation.
    steady_periods: u32,
    /// How many periods have ended since main's last regret.
    periods_without_main: u32,
    /// The evictions and regrets since the lookups were last counted.
    evictions: i64,
    regrets: i64,
    last_count: Option<Lookups>,
    /// Sums in which older periods fade.
    recent_evictions: f64,
    recent_lookups: f64,
    pub(super) trials: LruTrials,
}

impl Tuning {
    /// Takes in regrets from probation and from main.
    pub(super) fn add_regrets(&mut self, [probation, main]: [i64; 2]) {
        self.regrets += probation + main;
        if main > 0 {
            self.periods_without_main = 0;
        }
    }

    /// Whether nobody has wanted a victim of main for a long time.
    pub(super) fn can_main_spare_room(&self) -> bool {
        self.periods_without_main > QUIET_PERIODS
    }

    pub(super) fn evictions_since_count(&self) -> i64 {
        self.evictions
    }

    /// Takes in a period's evictions, and the regrets from probation and from main. Returns by how much to lengthen
    /// probation, in a cache of `entries`.
    pub(super) fn end_period(&mut self, evictions: i64, regrets: [i64; 2], entries: i64) -> i64 {
        let [probation, main] = regrets;
        self.evictions += evictions;
        self.periods_without_main = self.periods_without_main.saturating_add(1);
        self.add_regrets(regrets);
        let favours_probation =
            probation > REGRET_RATIO * main && probation * EVICTIONS_PER_REGRET >= evictions;
        self.steady_periods =
            if favours_probation { self.steady_periods.saturating_add(1) } else { 0 };
        if self.steady_periods > STEADY_PERIODS { entries / STEPS_PER_CAPACITY } else { 0 }
    }

    /// Sets the evictions and regrets since the last count against the lookups in that time.
    pub(super) fn compare_with(&mut self, count: Lookups, entries: i64) {
        let evictions = std::mem::take(&mut self.evictions);
        let regrets = std::mem::take(&mut self.regrets);
        let Some(last) = self.last_count.replace(count) else { return };
        let misses = count.misses.wrapping_sub(last.misses) as f64;
        let lookups = count.hits.wrapping_sub(last.hits) as f64 + misses;
        self.recent_evictions = self.recent_evictions * KEPT_PER_PERIOD + evictions as f64;
        self.recent_lookups = self.recent_lookups * KEPT_PER_PERIOD + lookups;
        let entries = entries.max(1) as f64;
        self.trials.observe(Observed {
            lookups: lookups / entries,
            misses: misses / entries,
            regrets: regrets as f64 / entries,
        });
    }

    pub(super) fn evictions_per_lookup(&self) -> i64 {
        (self.recent_evictions / (self.recent_lookups + 1.0)) as i64
    }
}
