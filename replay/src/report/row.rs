//! The figures for one capacity.

use crate::engine::Outcome;

pub struct Row {
    pub capacity: u64,
    pub outcome: Outcome,
    pub lru_hits: u64,
    pub optimum_hits: u64,
    /// Otherwise the optimum is an upper bound.
    pub is_optimum_exact: bool,
}

impl Row {
    pub fn hit_ratio(&self) -> f64 {
        self.share(self.outcome.tally.hits)
    }

    pub fn lru_hit_ratio(&self) -> f64 {
        self.share(self.lru_hits)
    }

    pub fn optimum_hit_ratio(&self) -> f64 {
        self.share(self.optimum_hits)
    }

    pub fn hit_ratio_by_weight(&self) -> f64 {
        self.outcome.tally.hit_weight as f64 / self.outcome.tally.requested_weight as f64
    }

    pub fn requests_per_second(&self) -> f64 {
        self.outcome.tally.requests as f64 * 1e9 / self.outcome.elapsed.as_nanos().max(1) as f64
    }

    fn share(&self, hits: u64) -> f64 {
        hits as f64 / self.outcome.tally.requests as f64
    }
}
