//! How far an entry is on its way to being refreshed.
//!
//! ```text
//! Fresh --its timer, enough reads--> Due --a worker--> Running --kept, failed or timed out--> Fresh
//!   \--too few--> Unread --the last read needed--/
//! ```
//!
//! The phase and the reads still needed are one word, so exactly one thread makes an entry due. A second
//! word holds the time at which a `Fresh` or `Running` phase is over. Whoever enters one of those phases
//! then writes that time and sets a timer, and whoever takes the time then moves the phase on. So a race
//! between them can bring a refresh forward, but cannot lose it.

use super::meta::RefreshMeta;
use crate::engine::wheel::TimerId;
use crate::sys::sync::{Acquire, AtomicU64, Relaxed, Release};
use crate::sys::time::{Backoff, Deadline, Failures, Moment, Span};

/// Which of the entries that are due are refreshed first.
#[derive(Clone, Copy)]
pub(crate) enum Priority {
    ReadWhileDue,
    ReadBefore,
    Unread,
}

impl Priority {
    pub(crate) const HIGHEST_FIRST: [Self; 3] =
        [Self::ReadWhileDue, Self::ReadBefore, Self::Unread];
}

/// Tells one call of the refresh function from the others in its cache. It fits in 54 bits.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AttemptId(u64);

impl AttemptId {
    pub(crate) fn next(self) -> Self {
        Self((self.0 + 1) & MAX_COUNT)
    }
}

/// What an entry's timer has brought about.
pub(crate) enum RefreshEvent {
    CameDue(Priority),
    TimedOut,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Fresh,
    Unread,
    Due,
    Running,
}

/// The first word, unpacked.
#[derive(Clone, Copy)]
struct State {
    phase: Phase,
    /// Whether further reads would change nothing.
    ignores_reads: bool,
    failures: Failures,
    /// The reads that are still needed, or in `Running` the attempt.
    count: u64,
}

const PHASES: [Phase; 4] = [Phase::Fresh, Phase::Unread, Phase::Due, Phase::Running];
const IGNORES_READS: u64 = 1 << 2;
const FAILURES_SHIFT: u32 = 4;
const COUNT_SHIFT: u32 = FAILURES_SHIFT + Failures::BITS;
const MAX_COUNT: u64 = u64::MAX >> COUNT_SHIFT;

impl State {
    fn fresh(min_hits: u64, failures: Failures) -> Self {
        Self { phase: Phase::Fresh, ignores_reads: false, failures, count: min_hits.min(MAX_COUNT) }
    }

    fn unpack(word: u64) -> Self {
        Self {
            phase: PHASES[word as usize % PHASES.len()],
            ignores_reads: word & IGNORES_READS != 0,
            failures: Failures::from_bits(word >> FAILURES_SHIFT),
            count: word >> COUNT_SHIFT,
        }
    }

    fn pack(self) -> u64 {
        let flag = if self.ignores_reads { IGNORES_READS } else { 0 };
        self.phase as u64
            | flag
            | self.failures.bits() << FAILURES_SHIFT
            | self.count << COUNT_SHIFT
    }

    fn is_running(self, attempt: AttemptId) -> bool {
        self.phase == Phase::Running && self.count == attempt.0
    }

    fn after_failure(self) -> Self {
        Self::fresh(0, self.failures.one_more())
    }
}

/// Stands for no time to live of the entry's own. As a span it is as good as for ever.
const NO_OWN_TTL: u64 = u64::MAX - 1;

pub(crate) struct RefreshState {
    state: AtomicU64,
    /// When the phase is over. It is [`Deadline::NEVER`] once the timer has acted on that.
    due: AtomicU64,
    own_ttl: AtomicU64,
    /// The first timer of the write from which this value descends, through any number of refreshes.
    pub(crate) origin: TimerId,
}

impl RefreshState {
    /// An entry with no `meta` is never refreshed.
    pub(super) fn new(meta: Option<RefreshMeta>, timer: TimerId) -> Self {
        let fresh = State::fresh(meta.map_or(0, |meta| meta.min_hits), Failures::NONE);
        let own_ttl = meta.and_then(|meta| meta.own_ttl);
        Self {
            state: AtomicU64::new(State { ignores_reads: meta.is_none(), ..fresh }.pack()),
            due: AtomicU64::new(meta.map_or(Deadline::NEVER, |meta| meta.due).0),
            own_ttl: AtomicU64::new(own_ttl.map_or(NO_OWN_TTL, |span| span.0)),
            origin: meta.and_then(|meta| meta.origin).unwrap_or(timer),
        }
    }

    fn state(&self) -> State {
        State::unpack(self.state.load(Relaxed))
    }

    /// Returns the state before the change, if there was one.
    fn change(&self, change: impl Fn(State) -> Option<State>) -> Option<State> {
        let change = |word| change(State::unpack(word)).map(State::pack);
        self.state.fetch_update(Relaxed, Relaxed, change).ok().map(State::unpack)
    }

    /// When the entry's timer must fire for it.
    pub(crate) fn due(&self) -> Deadline {
        Deadline(self.due.load(Relaxed))
    }

    fn set_due(&self, due: Deadline) {
        // Release: pairs with the Acquire in `on_timer`, which then sees the phase that this time is for.
        // It is a swap because loom does not order a plain store against that exchange.
        self.due.swap(due.0, Release);
    }

    /// Has a fresh entry come due at another time, for which the caller then sets a timer. If the entry comes due meanwhile,
    /// this may move the end of that phase instead.
    pub(crate) fn move_due(&self, due: Deadline) {
        if self.state().phase == Phase::Fresh {
            self.set_due(due);
        }
    }

    /// When the next refresh is to start, which has passed if one is waiting or running.
    pub(crate) fn next_start(&self) -> Deadline {
        if self.state().phase == Phase::Fresh { self.due() } else { Deadline::PASSED }
    }

    pub(crate) fn own_ttl(&self) -> Option<Span> {
        Some(Span(self.own_ttl.load(Relaxed))).filter(|span| span.0 != NO_OWN_TTL)
    }

    pub(crate) fn set_own_ttl(&self, span: Span) {
        self.own_ttl.store(span.0, Relaxed);
    }

    #[inline]
    pub(crate) fn ignores_reads(&self) -> bool {
        self.state.load(Relaxed) & IGNORES_READS != 0
    }

    /// Counts a read. Returns true if the entry is now due, and is to be queued as [`Priority::ReadWhileDue`].
    pub(crate) fn count_read(&self) -> bool {
        let read = |state: State| {
            let count = state.count.saturating_sub(1);
            let phase =
                if state.phase == Phase::Unread && count == 0 { Phase::Due } else { state.phase };
            State { phase, ignores_reads: count == 0, count, ..state }
        };
        let before = self.change(|state| (!state.ignores_reads).then(|| read(state)));
        before.is_some_and(|before| read(before).phase == Phase::Due)
    }

    /// Moves the phase on if its time is over. The caller then sets the timer again.
    pub(crate) fn on_timer(&self, now: Moment, backoff: Backoff) -> Option<RefreshEvent> {
        let take = |due| Deadline(due).has_passed(now).then_some(Deadline::NEVER.0);
        self.due.fetch_update(Acquire, Relaxed, take).ok()?;
        let before = self.change(|state| match state.phase {
            Phase::Fresh if state.count > 0 => Some(State { phase: Phase::Unread, ..state }),
            Phase::Fresh => Some(State { phase: Phase::Due, ignores_reads: false, ..state }),
            Phase::Running => Some(state.after_failure()),
            Phase::Unread | Phase::Due => None,
        })?;
        if before.phase == Phase::Running {
            self.set_retry(before, now, backoff);
            return Some(RefreshEvent::TimedOut);
        }
        let priority = if before.ignores_reads { Priority::ReadBefore } else { Priority::Unread };
        (before.count == 0).then_some(RefreshEvent::CameDue(priority))
    }

    fn set_retry(&self, failed: State, now: Moment, backoff: Backoff) {
        self.set_due(now.plus(backoff.pause_after(failed.failures.one_more())));
    }

    pub(crate) fn is_due(&self) -> bool {
        self.state().phase == Phase::Due
    }

    pub(crate) fn is_running(&self, attempt: AttemptId) -> bool {
        self.state().is_running(attempt)
    }
}

/// What a worker does. Each returns whether it applied, and if so the worker sets a new timer.
impl RefreshState {
    /// Takes a due entry, for an attempt that fails unless it ends by `timeout`.
    pub(crate) fn start(&self, attempt: AttemptId, timeout: Deadline) -> bool {
        let running =
            |state| State { phase: Phase::Running, ignores_reads: true, count: attempt.0, ..state };
        let before = self.change(|state| (state.phase == Phase::Due).then(|| running(state)));
        if before.is_some() {
            self.set_due(timeout);
        }
        before.is_some()
    }

    /// Ends an attempt that kept the value.
    pub(crate) fn restart(&self, attempt: AttemptId, meta: RefreshMeta) -> bool {
        let fresh = State::fresh(meta.min_hits, Failures::NONE);
        let before = self.change(|state| state.is_running(attempt).then_some(fresh));
        if before.is_some() {
            self.set_due(meta.due);
        }
        before.is_some()
    }

    /// Ends an attempt that failed. The entry comes due again after a pause.
    pub(crate) fn retry_later(&self, attempt: AttemptId, now: Moment, backoff: Backoff) -> bool {
        let before = self.change(|state| state.is_running(attempt).then(|| state.after_failure()));
        if let Some(before) = before {
            self.set_retry(before, now, backoff);
        }
        before.is_some()
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::sys::sync::{model, spawn};

    #[test]
    fn a_timeout_against_the_start_of_its_refresh_is_not_lost() {
        model(3, || {
            let meta =
                RefreshMeta { due: Deadline::PASSED, min_hits: 0, own_ttl: None, origin: None };
            let state = Arc::new(RefreshState::new(Some(meta), TimerId::default()));
            let fire = |state: &RefreshState| state.on_timer(Moment::START, Backoff::default());
            fire(&state);
            let theirs = Arc::clone(&state);
            let timer = spawn(move || _ = fire(&theirs));
            loom::thread::yield_now();
            assert!(state.start(AttemptId::default(), Deadline::PASSED));
            timer.join().unwrap();
            assert!(state.due() != Deadline::NEVER);
        });
    }
}
