//! An entry's deadlines, and the rule that makes expiry final.
//!
//! Whoever sees that a deadline has passed exchanges it for [`Deadline::PASSED`], and nothing
//! changes a deadline that holds that. So a late touch or `set_ttl` cannot revive an entry. Only a
//! new value in a map's entry starts its deadlines again.

use super::meta::{EntryMeta, MAX_SMALL_WEIGHT, Overrides, Terms};
use super::refresh_state::RefreshState;
use super::stale_state::StaleState;
use crate::engine::wheel::TimerId;
use crate::sys::sync::{AcqRel, AtomicU32, AtomicU64, Relaxed, advisory};
use crate::sys::time::{Deadline, Moment};

const OWN_WEIGHT: u32 = MAX_SMALL_WEIGHT + 1;
const OWN_TTL: u32 = OWN_WEIGHT << 1;
/// The value may have missed an invalidation, so only a refresh may put off its deadline.
const DOUBTED: u32 = OWN_TTL << 1;

/// What every node but a plain one has.
#[repr(C)]
pub(super) struct Timing {
    /// The number of the one timer that counts. Any other for this node is stale.
    timer: AtomicU32,
    /// The weight, unless there is an [`Extra`], below the three flags above. The weight never changes.
    weight: advisory::AtomicU32,
    /// It comes last, so that it is beside the header, which a hit reads too.
    expires_at: AtomicDeadline,
}

impl Timing {
    #[inline(always)]
    pub(super) fn new(terms: Terms, is_doubted: bool, timer: TimerId) -> Self {
        let flags = (u32::from(terms.overrides.weight) * OWN_WEIGHT)
            | (u32::from(terms.overrides.ttl) * OWN_TTL)
            | (u32::from(is_doubted) * DOUBTED);
        Self {
            expires_at: AtomicDeadline::new(terms.expires_at),
            timer: AtomicU32::new(timer.0),
            weight: (terms.weight as u32 & MAX_SMALL_WEIGHT | flags).into(),
        }
    }
}

/// What a node with a time to idle, a huge weight or a refresh has.
pub(super) struct Extra {
    idle_at: AtomicDeadline,
    /// Only the holder of a map entry's lock changes it.
    weight: advisory::AtomicU64,
}

impl Extra {
    #[inline]
    pub(super) fn new(idle_at: Deadline, weight: u64) -> Self {
        Self { idle_at: AtomicDeadline::new(idle_at), weight: weight.into() }
    }
}

/// The parts of a node that come before its header.
#[derive(Clone, Copy)]
pub(crate) struct Deadlines<'p> {
    pub(super) timing: &'p Timing,
    pub(super) extra: Option<&'p Extra>,
    pub(crate) refresh: Option<&'p RefreshState>,
    pub(crate) stale: Option<&'p StaleState>,
}

impl Deadlines<'_> {
    #[inline]
    pub(super) fn weight(self) -> u64 {
        match self.extra {
            Some(extra) => extra.weight.load(Relaxed),
            None => (self.timing.weight.load(Relaxed) & MAX_SMALL_WEIGHT).into(),
        }
    }

    pub(crate) fn overrides(self) -> Overrides {
        let bits = self.timing.weight.load(Relaxed);
        Overrides { weight: bits & OWN_WEIGHT != 0, ttl: bits & OWN_TTL != 0 }
    }

    /// The time by which the entry must expire because it is doubted, or [`Deadline::NEVER`].
    pub(crate) fn doubted_at(self) -> Deadline {
        let is_doubted = self.timing.weight.load(Relaxed) & DOUBTED != 0;
        if is_doubted { self.expires_at() } else { Deadline::NEVER }
    }

    /// When the entry expires, unless it is read or changed before then.
    #[inline]
    pub(crate) fn deadline(self) -> Deadline {
        let expires_at = self.timing.expires_at.get();
        self.extra.map_or(expires_at, |extra| expires_at.min(extra.idle_at.get()))
    }

    /// When the entry next needs looking at, to expire it or to refresh it.
    pub(crate) fn next_event(self) -> Deadline {
        self.refresh.map_or(Deadline::NEVER, RefreshState::due).min(self.deadline())
    }

    #[inline]
    pub(crate) fn expires_at(self) -> Deadline {
        self.timing.expires_at.get()
    }

    #[inline]
    pub(crate) fn idle_at(self) -> Deadline {
        self.extra.map_or(Deadline::NEVER, |extra| extra.idle_at.get())
    }

    /// Whether a deadline has passed by `now`. If so, that is final.
    #[inline]
    pub(crate) fn ends_by(self, now: Moment) -> bool {
        let record = |seen: Deadline| {
            let Some(stale) = self.stale else { return };
            // If either deadline is final already, the entry has its time of expiry.
            let earliest = seen.min(self.deadline());
            if earliest != Deadline::PASSED {
                stale.record_expiry(earliest);
            }
        };
        self.timing.expires_at.ends_by(now, record)
            || self.extra.is_some_and(|extra| extra.idle_at.ends_by(now, record))
    }

    /// Puts off the idle deadline, unless it has been seen to pass.
    #[inline]
    pub(crate) fn touch(self, idle_at: Deadline) {
        if let Some(extra) = self.extra {
            extra.idle_at.change_if(idle_at, |old| old < idle_at);
        }
    }

    /// As [`Deadlines::touch`], if the idle deadline is still the one that was `seen`, which is yet to come.
    #[inline]
    pub(crate) fn try_touch(self, seen: Deadline, idle_at: Deadline) -> bool {
        self.extra.is_some_and(|extra| {
            extra.idle_at.0.compare_exchange(seen.0, idle_at.0, Relaxed, Relaxed).is_ok()
        })
    }

    /// Gives the entry a deadline of its own and names a new timer, which the caller must schedule for the
    /// time that is returned. `None` says that the entry has been seen to expire.
    pub(crate) fn reset(self, expires_at: Deadline, timer: TimerId) -> Option<Deadline> {
        if !self.timing.expires_at.change_if(expires_at.min(self.doubted_at()), |_| true) {
            return None;
        }
        self.timing.weight.fetch_or(OWN_TTL, Relaxed);
        Some(self.assign_timer(timer))
    }

    /// As [`Deadlines::reset`], for a value that the source has confirmed. Its life starts again as `meta` says.
    pub(crate) fn renew(self, meta: &EntryMeta, timer: TimerId) -> Option<Deadline> {
        if !self.timing.expires_at.change_if(meta.expires_at, |_| true) {
            return None;
        }
        if meta.is_doubted() {
            self.timing.weight.fetch_or(DOUBTED, Relaxed);
        } else {
            self.timing.weight.fetch_and(!DOUBTED, Relaxed);
        }
        Some(self.assign_timer(timer))
    }

    /// Names a new timer, which the caller must schedule for the time that is returned.
    pub(crate) fn assign_timer(self, timer: TimerId) -> Deadline {
        // AcqRel: pairs with itself, so the last to name a timer sees the last deadline.
        self.timing.timer.swap(timer.0, AcqRel);
        self.next_event()
    }

    /// Names the entry's first timer, which the caller must schedule. Returns false if it has been given one meanwhile.
    pub(crate) fn try_assign_first_timer(self, timer: TimerId) -> bool {
        self.timing.timer.compare_exchange(TimerId::NONE.0, timer.0, Relaxed, Relaxed).is_ok()
    }

    /// Changes the weight of a map entry whose lock the caller holds.
    pub(crate) fn set_weight(self, weight: u64) {
        self.extra.expect("a weighed map's nodes are full").weight.store(weight, Relaxed);
    }

    /// Starts the life of a new value, in a map entry whose lock the caller holds.
    pub(crate) fn begin(self, meta: &EntryMeta, timer: TimerId) {
        // Swaps, because loom does not order a plain store against a timer's exchange.
        self.timing.expires_at.0.swap(meta.expires_at.0, Relaxed);
        if let Some(extra) = self.extra {
            extra.idle_at.0.swap(meta.idle_at.0, Relaxed);
        }
        self.timing.timer.store(timer.0, Relaxed);
    }

    pub(crate) fn timer(self) -> TimerId {
        TimerId(self.timing.timer.load(Relaxed))
    }
}

/// A deadline guards no other data, so its accesses are relaxed.
struct AtomicDeadline(AtomicU64);

impl AtomicDeadline {
    #[inline]
    fn new(deadline: Deadline) -> Self {
        Self(AtomicU64::new(deadline.0))
    }

    #[inline]
    fn get(&self) -> Deadline {
        Deadline(self.0.load(Relaxed))
    }

    /// Shows `record` a deadline that has passed, before it makes that final.
    #[inline]
    fn ends_by(&self, now: Moment, record: impl Fn(Deadline)) -> bool {
        let mut last_seen = self.get();
        last_seen.has_passed(now) && {
            self.change_if(Deadline::PASSED, |old| {
                last_seen = old;
                old.has_passed(now).then(|| record(old)).is_some()
            }) || last_seen.has_passed(now)
        }
    }

    #[inline]
    fn change_if(&self, new: Deadline, mut allowed: impl FnMut(Deadline) -> bool) -> bool {
        let change =
            |old| (allowed(Deadline(old)) && Deadline(old) != Deadline::PASSED).then_some(new.0);
        self.0.fetch_update(Relaxed, Relaxed, change).is_ok()
    }
}
