//! Deciding when the adaptive policy is to evict as LRU does.
//!
//! Two rings only approximate recency, which costs hits when the keys in use barely fit. The sign of that is many
//! *regrets*, which are misses on keys that were only just evicted. Other workloads have many regrets too, so the sign
//! only starts a *trial* of LRU. The trial lasts for as long as LRU misses clearly less than the adaptive order did.
//!
//! Amounts are in *capacities*: a number of lookups or misses, divided by the number of entries.

/// Regrets are evidence for a trial only beyond this share of the lookups.
const USUAL_REGRETS: f64 = 0.04;
/// The evidence that starts a first trial. Each trial that fails doubles it, so that they become rare where LRU is no
/// better.
const LEAST_EVIDENCE: f64 = 2.0;
const MOST_EVIDENCE: f64 = 128.0;
/// The miss ratio of the adaptive order is a mean over about this many lookups.
const REMEMBERED_LOOKUPS: f64 = 8.0;
/// LRU makes inserts slower, so its miss ratio must be this much lower.
const MARGIN: f64 = 0.03;
/// The margin grows by this for each capacity of lookups. So every trial ends, and a changed workload is noticed.
const MARGIN_GROWTH: f64 = 1.0 / 4_000.0;
/// The further misses that a trial may cost, which lets the contents settle.
const FIRST_CREDIT: f64 = 1.0;
/// A trial has succeeded once its credit reaches this.
const CREDIT_OF_SUCCESS: f64 = 2.0;
const MOST_CREDIT: f64 = 4.0;

/// What happened in a stretch of time, in capacities.
#[derive(Clone, Copy)]
pub(super) struct Observed {
    pub(super) lookups: f64,
    pub(super) misses: f64,
    pub(super) regrets: f64,
}

pub(super) struct LruTrials {
    evidence_needed: f64,
    state: State,
}

enum State {
    /// The order is adaptive. The lookups and misses are sums in which older ones fade.
    Waiting { evidence: f64, lookups: f64, misses: f64 },
    /// The order is LRU. `credit` gains each miss that it saves, and loses each further one.
    Trying { miss_ratio_to_beat: f64, credit: f64 },
}

impl State {
    const WAITING: Self = Self::Waiting { evidence: 0.0, lookups: 0.0, misses: 0.0 };
}

impl Default for LruTrials {
    fn default() -> Self {
        Self { evidence_needed: LEAST_EVIDENCE, state: State::WAITING }
    }
}

impl LruTrials {
    pub(super) fn is_under_way(&self) -> bool {
        matches!(self.state, State::Trying { .. })
    }

    pub(super) fn observe(&mut self, seen: Observed) {
        match &mut self.state {
            State::Waiting { evidence, lookups, misses } => {
                let kept = (1.0 - seen.lookups / REMEMBERED_LOOKUPS).max(0.0);
                *lookups = *lookups * kept + seen.lookups;
                *misses = *misses * kept + seen.misses;
                *evidence = (*evidence + seen.regrets - USUAL_REGRETS * seen.lookups).max(0.0);
                // Writes of keys that were just evicted are regrets too, even if no lookup ever misses.
                if *evidence >= self.evidence_needed && *misses > MARGIN * *lookups {
                    let miss_ratio_to_beat = *misses / *lookups - MARGIN;
                    self.state = State::Trying { miss_ratio_to_beat, credit: FIRST_CREDIT };
                    self.evidence_needed = (2.0 * self.evidence_needed).min(MOST_EVIDENCE);
                }
            }
            State::Trying { miss_ratio_to_beat, credit } => {
                *miss_ratio_to_beat -= MARGIN_GROWTH * seen.lookups;
                let saved = *miss_ratio_to_beat * seen.lookups - seen.misses;
                *credit = (*credit + saved).min(MOST_CREDIT);
                if *credit >= CREDIT_OF_SUCCESS {
                    self.evidence_needed = LEAST_EVIDENCE;
                } else if *credit < 0.0 {
                    self.state = State::WAITING;
                }
            }
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    /// The share of 10,000 capacities of lookups that is spent in trials, given each order's miss ratio.
    fn share_in_trials(adaptive: f64, lru: f64, regrets: f64) -> f64 {
        let mut trials = LruTrials::default();
        let steps_in_trials = (0..10_000).filter(|_| {
            let misses = if trials.is_under_way() { lru } else { adaptive };
            trials.observe(Observed { lookups: 1.0, misses, regrets });
            trials.is_under_way()
        });
        steps_in_trials.count() as f64 / 10_000.0
    }

    #[test]
    fn lru_is_followed_where_it_is_better_but_the_adaptive_order_is_tried_again() {
        let share = share_in_trials(0.3, 0.05, 0.2);
        assert!((0.95..0.995).contains(&share), "{share}");
    }

    #[test]
    fn trials_become_rare_where_lru_is_no_better() {
        assert!(share_in_trials(0.5, 0.5, 0.2) < 0.05);
        assert!(share_in_trials(0.2, 1.0, 0.2) < 0.005);
    }

    #[test]
    fn no_trial_starts_while_regrets_are_few_or_nothing_is_missed() {
        assert_eq!(share_in_trials(0.5, 0.0, 0.03), 0.0);
        assert_eq!(share_in_trials(0.0, 0.0, 5.0), 0.0);
    }
}
