//! Dividing a budget among its caches.

use super::demand::Demand;

/// With no floor of the user's, a cache keeps an equal share divided by this, so that it can show when it needs more.
const LEAST_PART: u64 = 16;

/// The part of its memory that a cache gives up in a turnover. It is small because a workload may be between two phases, and
/// what is evicted meanwhile is lost. Larger values gain a little more on traces, but lose more on the worst of them.
const PACE: f64 = 1.0 / 24.0;
/// The same for a cache that is next to idle, and for room that is not in use.
const IDLE_PACE: f64 = 1.0;
const UNUSED_PACE: f64 = 4.0;
/// The most that moves in one round, as a part of what could.
const LARGEST_STEP: f64 = 1.0 / 8.0;
/// A cache is next to idle if a byte is worth this many times as much elsewhere as its mean one.
const IDLE_RATIO: f64 = 8.0;
/// Between equal shares, a gain must be this many times the loss.
const MARGIN: f64 = 1.25;

/// What the user has asked for one cache.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    pub(super) floor: u64,
    pub(super) miss_cost: f64,
}

impl Default for Terms {
    fn default() -> Self {
        Self { floor: 0, miss_cost: 1.0 }
    }
}

/// One cache's part of a budget. Everything is in bytes.
pub(super) struct Share {
    pub(super) terms: Terms,
    pub(super) ceiling: u64,
    /// What the cache holds, and how much of that is pinned.
    pub(super) used: u64,
    pub(super) pinned: u64,
    pub(super) demand: Demand,
    /// The capacity that it is to have.
    pub(super) target: u64,
    /// Its target is in proportion to this, apart from its floor and its ceiling.
    pub(super) claim: f64,
}

impl Share {
    /// Pins bring no room beside them beyond an equal share, or a cache could pin its way to the whole budget.
    fn floor(&self, equal_share: u64) -> u64 {
        let least =
            self.pinned.saturating_add(equal_share / LEAST_PART).min(equal_share).max(self.pinned);
        self.terms.floor.max(least).min(self.ceiling)
    }
}

/// Whether the targets must be fitted again, as when more entries have been pinned.
pub(super) fn is_any_below_floor(shares: &[&mut Share], limit: u64) -> bool {
    shares.iter().any(|share| share.target < share.floor(limit / shares.len() as u64))
}

/// Sets the targets so that they fill the limit and no more. Returns how many bytes a claim of 1 gets.
pub(super) fn fit(shares: &mut [&mut Share], limit: u64) -> f64 {
    let equal_share = limit / shares.len().max(1) as u64;
    let floors: f64 = shares.iter().map(|share| share.floor(equal_share) as f64).sum();
    let cut = (limit as f64 / floors).min(1.0);
    let target = |share: &Share, scale: f64| {
        let floor = (share.floor(equal_share) as f64 * cut) as u64;
        ((share.claim * scale) as u64).max(floor).min(share.ceiling)
    };
    // Positive floats are in the order of their bits, so this finds the greatest scale that fits.
    let (mut fits, mut too_much) = (0_u64, f64::INFINITY.to_bits());
    while too_much - fits > 1 {
        let middle = fits.midpoint(too_much);
        let sum: u128 =
            shares.iter().map(|share| u128::from(target(share, f64::from_bits(middle)))).sum();
        *if sum <= limit.into() { &mut fits } else { &mut too_much } = middle;
    }
    let mut left = limit;
    for share in shares {
        share.target = target(share, f64::from_bits(fits)).min(left);
        left -= share.target;
    }
    f64::from_bits(fits)
}

fn step(pace: f64, turnovers: f64, bytes: f64) -> u64 {
    (bytes * (pace * turnovers).min(LARGEST_STEP)) as u64
}

/// Memory that one cache would give up, or take.
struct Offer {
    place: usize,
    bytes: u64,
    /// The cost of the misses that a byte saves it.
    worth: f64,
}

impl Share {
    fn bid(&self, place: usize, turnovers: f64, equal_share: u64) -> Offer {
        let bytes = step(1.0, turnovers, self.target.max(equal_share) as f64)
            .min(self.ceiling - self.target);
        let worth =
            if bytes == 0 { 0.0 } else { self.terms.miss_cost * self.demand.gain(self.target) };
        Offer { place, bytes, worth }
    }

    fn offer(&self, place: usize, turnovers: f64, equal_share: u64, best_bid: f64) -> Offer {
        let (capacity, cost) = (self.target as f64, self.terms.miss_cost);
        // It keeps the room that it needs to go on growing, or to take an entry that it has refused.
        let unused =
            capacity - self.used as f64 * (1.0 + LARGEST_STEP) - 2.0 * self.demand.growth();
        let (bytes, worth) = if unused > capacity * PACE && self.demand.gain(self.target) == 0.0 {
            (step(UNUSED_PACE, turnovers, unused), 0.0)
        } else {
            let is_idle = IDLE_RATIO * cost * self.demand.mean_worth(self.target) < best_bid;
            let is_filling = (self.used as f64) < capacity * (1.0 - LARGEST_STEP)
                && self.demand.growth() > capacity * PACE;
            let pace = if is_filling {
                0.0
            } else if is_idle {
                IDLE_PACE
            } else {
                PACE
            };
            (step(pace, turnovers, capacity), cost * self.demand.loss(self.target))
        };
        Offer {
            place,
            bytes: bytes.min(self.target.saturating_sub(self.floor(equal_share))),
            worth,
        }
    }
}

/// Moves memory towards the caches in which it saves the most, by as much as `turnovers` of evidence allow.
pub(super) fn trade(shares: &mut [&mut Share], limit: u64, scale: f64, turnovers: f64) {
    let equal_share = limit / shares.len().max(1) as u64;
    let mut bids = Vec::from_iter(
        shares.iter().enumerate().map(|(place, share)| share.bid(place, turnovers, equal_share)),
    );
    bids.sort_by(|a, b| b.worth.total_cmp(&a.worth));
    let Some(best_bid) = bids.first().map(|bid| bid.worth) else { return };
    let mut offers = Vec::from_iter(
        shares
            .iter()
            .enumerate()
            .map(|(place, share)| share.offer(place, turnovers, equal_share, best_bid)),
    );
    offers.sort_by(|a, b| a.worth.total_cmp(&b.worth));
    for mut bid in bids {
        for offer in offers.iter_mut().filter(|offer| offer.place != bid.place) {
            let (buyer, seller) = (shares[bid.place].target, shares[offer.place].target);
            // Misses rise faster as a cache shrinks than its ghosts show, so the evidence must grow with the inequality.
            let margin = MARGIN * (buyer as f64 / seller as f64).sqrt();
            let bytes = bid.bytes.min(offer.bytes);
            if bytes > 0 && bid.worth > offer.worth * margin {
                (bid.bytes, offer.bytes) = (bid.bytes - bytes, offer.bytes - bytes);
                shares[bid.place].demand.note_price(buyer);
                for (place, target) in [(bid.place, buyer + bytes), (offer.place, seller - bytes)] {
                    shares[place].target = target;
                    shares[place].claim = (target as f64 / scale).clamp(1e-30, 1e30);
                }
            }
        }
    }
}
