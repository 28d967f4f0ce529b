//! A pin in a fifth of the instructions that crossbeam-epoch takes, for a thread's outermost call.
//!
//! Each thread has a *perch*: a word on a line of its own. For the length of a glance it holds the
//! latest [`Period`] that its thread has seen start, and so cannot reach what was unlinked before.
//! A glance writes nothing else, and does no work for anyone.
//!
//! A glance fills its perch and then reads, and a survey comes after an unlink and then reads the
//! perches. Each has a `SeqCst` fence in between, so either the survey sees the glance, or the
//! glance sees the unlink.

use std::cell::{Cell, OnceCell};
use std::marker::PhantomData;

use crossbeam_utils::CachePadded;

use super::period::Period;
use crate::memory::OnceBox;
use crate::sync::{
    Acquire, AtomicU64, Relaxed, Release, SeqCst, array_of, fence, per_thread, sized,
    store_then_fence,
};

/// No thread has this perch.
const FREE: u64 = 0;
/// Its thread is not in a glance. Any greater word is a period.
const IDLE: u64 = 1;

const PERCHES_PER_ROW: usize = sized(16, 2);

per_thread! {
    /// It has no destructor, so that reading it is one instruction.
    static PERCH: Cell<Option<&'static AtomicU64>> = Cell::new(None);
}

per_thread! {
    static TENURE: OnceCell<Tenure> = OnceCell::new();
}

/// As many perches as there have been readers at one time. An ending thread gives its own back.
///
/// A thread has one perch for all caches, so a process must have only one of these.
pub(super) struct Perches {
    row: [CachePadded<AtomicU64>; PERCHES_PER_ROW],
    more: OnceBox<Self>,
}

impl Perches {
    pub(super) fn new_for_ever() -> &'static Self {
        Box::leak(Box::new(Self::new()))
    }

    fn new() -> Self {
        let row = array_of![CachePadded::new(AtomicU64::new(FREE)); PERCHES_PER_ROW];
        Self { row, more: OnceBox::default() }
    }

    /// Gives this thread a perch, unless it has one or is ending.
    pub(super) fn find_one(&'static self) {
        let _ = TENURE.try_with(|tenure| {
            let perch = tenure.get_or_init(|| Tenure::take(self)).0;
            PERCH.try_with(|own| own.set(Some(perch)))
        });
    }

    /// The latest period, up to `latest`, that no glance in its series began before.
    pub(super) fn oldest_in_use(&self, latest: Period) -> Period {
        // Pairs with the fence in `Glance::begin`.
        fence(SeqCst);
        let rows = std::iter::successors(Some(self), |perches| perches.more.get());
        // Acquire: pairs with every store to a perch.
        let words = rows.flat_map(|perches| &perches.row).map(|perch| perch.load(Acquire));
        let periods = words.filter(|word| *word > IDLE).map(Period);
        periods.filter(|period| period.is_in_series_of(latest)).fold(latest, Period::min)
    }
}

/// This thread's hold on a perch.
struct Tenure(&'static AtomicU64);

impl Tenure {
    fn take(mut perches: &'static Perches) -> Self {
        // Acquire: pairs with the Release in `give_perch_back`, so our glances also vouch for the last holder's.
        let is_taken = |perch: &&CachePadded<AtomicU64>| {
            perch.load(Relaxed) == FREE
                && perch.compare_exchange(FREE, IDLE, Acquire, Relaxed).is_ok()
        };
        loop {
            match perches.row.iter().find(is_taken) {
                Some(perch) => return Self(perch),
                None => perches = perches.more.get_or_init(Perches::new),
            }
        }
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        // Loom drops a thread's values in no fixed order, so models give perches back themselves.
        if !cfg!(loom) {
            give_perch_back();
        }
    }
}

pub(super) fn give_perch_back() {
    // A guard in another thread-local value may still be using it. Then it is never reused.
    if let Ok(Some(perch)) = PERCH.try_with(Cell::take)
        && perch.load(Relaxed) == IDLE
    {
        // Release: pairs with the Acquire in `oldest_in_use`, and in `Tenure::take`.
        perch.store(FREE, Release);
    }
}

/// While this lives, no grace period that starts after it passes.
pub(super) struct Glance {
    perch: &'static AtomicU64,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl Glance {
    /// Returns `None` if this thread has no perch, or is in a glance already.
    #[inline(always)]
    pub(super) fn begin(latest: impl FnOnce() -> Period) -> Option<Self> {
        let perch = PERCH.try_with(Cell::get).ok()?.filter(|perch| perch.load(Relaxed) == IDLE)?;
        store_then_fence(perch, latest().0);
        Some(Self { perch, stays_on_its_thread: PhantomData })
    }
}

impl Drop for Glance {
    #[inline(always)]
    fn drop(&mut self) {
        // Release: pairs with the Acquire in `oldest_in_use`, so our reads come before any free.
        self.perch.store(IDLE, Release);
    }
}
