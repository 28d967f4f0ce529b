//! The state of the load that a placeholder stands for.
//!
//! | Phase | Meaning | Next |
//! |---|---|---|
//! | `IDLE` | only an update needs the placeholder | `LOADING`, or `ENDED` with the last hold |
//! | `LOADING` | a leader is running the loader | `CLOSING`; or, if it is held, `IDLE` or `ENDED` |
//! | `CLOSING` | the leader is replacing or removing the placeholder | `ENDED` |
//! | `ENDED` | whoever finds the placeholder removes it | |
//!
//! An update of a key with no value *holds* the key's placeholder, so that a write or removal supersedes it as it would
//! a load. Loads do not wait for it: they lead the same flight. But one that ends during the hold stores nothing, since it
//! may have read the source before the update changed that.
//!
//! Every change is AcqRel, so whoever sees a phase sees what was done to the index before it.

use crate::sys::runtime::RunningOn;
use crate::sys::sync::{AcqRel, Acquire, AtomicU32, Relaxed, advisory};
use crate::sys::time::Moment;

const IDLE: u32 = 0;
const LOADING: u32 = 1;
const CLOSING: u32 = 2;
const ENDED: u32 = 3;
const PHASE: u32 = 0b11;
/// The flight has a wait list. This bit is set and cleared only under the lock of that list's stripe.
const HAS_WAITERS: u32 = 0b100;
const ONE_HOLD: u32 = 0b1000;

pub(crate) struct Flight {
    pub(crate) running_on: RunningOn,
    /// When the load began, if the cache times its loads.
    started: advisory::AtomicU64,
    /// The number of holds, above `HAS_WAITERS` and the phase.
    state: AtomicU32,
}

/// Who makes a placeholder.
#[derive(Clone, Copy)]
pub(crate) enum Reserver {
    Load { started: Moment },
    Update,
}

/// What is left to do about a placeholder when a load or a hold ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PlaceholderIs {
    /// It has left the index, or is still needed.
    Settled,
    /// Nobody needs it any more, and the caller is to remove it.
    Unneeded,
}

#[inline]
fn phase(state: u32) -> u32 {
    state & PHASE
}

#[inline]
fn holds(state: u32) -> u32 {
    state / ONE_HOLD
}

#[inline]
fn with_phase(state: u32, phase: u32) -> u32 {
    state & !PHASE | phase
}

impl Flight {
    #[inline]
    pub(super) fn new(reserver: Reserver) -> Self {
        let (state, started) = match reserver {
            Reserver::Load { started } => (LOADING, started),
            Reserver::Update => (IDLE + ONE_HOLD, Moment::START),
        };
        Self {
            running_on: RunningOn::default(),
            started: started.0.into(),
            state: AtomicU32::new(state),
        }
    }

    #[inline]
    fn change(&self, change: impl Fn(u32) -> Option<u32>) -> Result<u32, u32> {
        self.state.fetch_update(AcqRel, Acquire, change)
    }

    pub(crate) fn started(&self) -> Moment {
        Moment(self.started.load(Relaxed))
    }

    pub(crate) fn has_ended(&self) -> bool {
        phase(self.state.load(Acquire)) == ENDED
    }

    /// Makes the caller the leader from `now`, if the flight is idle.
    pub(crate) fn try_lead(&self, now: Moment) -> bool {
        let is_leader = self
            .change(|state| (phase(state) == IDLE).then_some(with_phase(state, LOADING)))
            .is_ok();
        if is_leader {
            self.started.store(now.0, Relaxed);
        }
        is_leader
    }

    /// Notes that the flight has waiters, unless it has no leader.
    pub(crate) fn try_add_waiters(&self) -> bool {
        let has_leader = |state| matches!(phase(state), LOADING | CLOSING);
        self.change(|state| has_leader(state).then_some(state | HAS_WAITERS)).is_ok()
    }

    /// Keeps the placeholder in its place for an update. Returns false if it is on its way out.
    pub(crate) fn try_hold(&self) -> bool {
        self.change(|state| matches!(phase(state), IDLE | LOADING).then_some(state + ONE_HOLD))
            .is_ok()
    }

    pub(crate) fn is_held(&self) -> bool {
        holds(self.state.load(Acquire)) > 0
    }

    pub(crate) fn release_hold(&self) -> PlaceholderIs {
        let last = IDLE + ONE_HOLD;
        let before =
            self.change(|state| Some(if state == last { ENDED } else { state - ONE_HOLD }));
        if before == Ok(last) { PlaceholderIs::Unneeded } else { PlaceholderIs::Settled }
    }

    /// Lets the leader replace or remove the placeholder, unless an update holds it.
    #[inline]
    pub(crate) fn try_close(&self) -> bool {
        self.change(|state| (holds(state) == 0).then_some(with_phase(state, CLOSING))).is_ok()
    }

    /// Ends a load that has closed and has no waiters. Otherwise the leader must call [`Flight::end`].
    #[inline]
    pub(crate) fn try_end_alone(&self) -> bool {
        self.state.compare_exchange(CLOSING, ENDED, AcqRel, Acquire).is_ok()
    }

    /// Ends a load, whose waiters the caller takes. The placeholder is unneeded if the hold that kept the load from closing
    /// has ended since.
    pub(crate) fn end(&self) -> PlaceholderIs {
        let end =
            |state| Some(if holds(state) == 0 { ENDED } else { holds(state) * ONE_HOLD + IDLE });
        let (Ok(before) | Err(before)) = self.change(end);
        debug_assert!(matches!(phase(before), LOADING | CLOSING), "a load ends once");
        if phase(before) == LOADING && holds(before) == 0 {
            return PlaceholderIs::Unneeded;
        }
        PlaceholderIs::Settled
    }
}
