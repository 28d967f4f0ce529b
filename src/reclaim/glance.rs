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
    Acquire, AtomicBool, AtomicU64, Relaxed, Release, SeqCst, fence, per_thread, sized,
    store_then_fence,
};

/// A perch's word outside a glance. Any other is a period.
const IDLE: u64 = 0;

const PERCHES_PER_ROW: usize = sized(16, 2);

per_thread! {
    /// It has no destructor, so that reading it is one instruction.
    static PERCH: Cell<Option<&'static AtomicU64>> = Cell::new(None);
}

per_thread! {
    static TENURE: OnceCell<Tenure> = OnceCell::new();
}

#[derive(Default)]
struct Perch {
    word: AtomicU64,
    /// Whether a thread may begin glances on it.
    is_held: AtomicBool,
}

impl Perch {
    fn try_hold(&self) -> bool {
        // Acquire: pairs with `let_go`, so we see the last glance that its last holder began.
        if self.is_held.load(Relaxed) || self.is_held.swap(true, Acquire) {
            return false;
        }
        // That glance may live on, in another thread-local value of its ending thread.
        // Acquire: pairs with its end, so our glances also vouch for it.
        let is_idle = self.word.load(Acquire) == IDLE;
        if !is_idle {
            self.let_go();
        }
        is_idle
    }

    fn let_go(&self) {
        // Release: pairs with the exchange in `try_hold`. A glance's own fence would do too.
        self.is_held.store(false, Release);
    }
}

/// As many perches as there have been readers at one time. An ending thread gives its own back.
///
/// A thread has one perch for all caches, so a process must have only one of these.
pub(super) struct Perches {
    row: [CachePadded<Perch>; PERCHES_PER_ROW],
    more: OnceBox<Self>,
}

impl Perches {
    pub(super) fn new_for_ever() -> &'static Self {
        Box::leak(Box::new(Self::new()))
    }

    fn new() -> Self {
        let row = std::array::from_fn(|_| CachePadded::default());
        Self { row, more: OnceBox::default() }
    }

    /// Gives this thread a perch, unless it has one or is ending.
    pub(super) fn find_one(&'static self) {
        let _ = TENURE.try_with(|tenure| {
            let perch = tenure.get_or_init(|| Tenure::take(self)).0;
            PERCH.try_with(|own| own.set(Some(&perch.word)))
        });
    }

    fn rows(&self) -> impl Iterator<Item = &[CachePadded<Perch>; PERCHES_PER_ROW]> {
        std::iter::successors(Some(self), |perches| perches.more.get()).map(|perches| &perches.row)
    }

    pub(super) fn len(&self) -> usize {
        self.rows().count() * PERCHES_PER_ROW
    }

    /// The latest period, up to `latest`, that no glance in its series began before.
    pub(super) fn oldest_in_use(&self, latest: Period) -> Period {
        // Pairs with the fence in `Glance::begin`.
        fence(SeqCst);
        // Acquire: pairs with every store to a perch.
        let words = self.rows().flatten().map(|perch| perch.word.load(Acquire));
        let periods = words.filter(|word| *word != IDLE).map(Period);
        periods.filter(|period| period.is_in_series_of(latest)).fold(latest, Period::min)
    }
}

/// This thread's hold on a perch.
struct Tenure(&'static Perch);

impl Tenure {
    fn take(mut perches: &'static Perches) -> Self {
        loop {
            match perches.row.iter().find(|perch| perch.try_hold()) {
                Some(perch) => return Self(perch),
                None => perches = perches.more.get_or_init(Perches::new),
            }
        }
    }

    fn end(&self) {
        let _ = PERCH.try_with(Cell::take);
        self.0.let_go();
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        // Loom drops a thread's values in no fixed order, so models give perches back themselves.
        if !cfg!(loom) {
            self.end();
        }
    }
}

#[cfg(all(test, loom))]
pub(super) fn give_perch_back() {
    TENURE.with(|tenure| tenure.get().map(Tenure::end));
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

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::Mutex;
    use std::thread;

    use super::*;

    /// Runs `work` on threads in turn, and returns the number of rows that they needed.
    fn rows_after_many_threads(work: fn(&'static Perches)) -> usize {
        // The leak checker must be able to reach them.
        static KEPT: Mutex<Vec<&Perches>> = Mutex::new(Vec::new());
        let perches = Perches::new_for_ever();
        KEPT.lock().unwrap().push(perches);
        (0..3 * PERCHES_PER_ROW).for_each(|_| thread::spawn(move || work(perches)).join().unwrap());
        perches.rows().count()
    }

    #[test]
    fn an_ending_thread_gives_its_perch_back() {
        assert_eq!(rows_after_many_threads(Perches::find_one), 1);
    }

    #[test]
    fn a_perch_is_reused_after_a_glance_that_outlives_its_tenure() {
        thread_local!(static HELD: Cell<Option<Glance>> = const { Cell::new(None) });
        let hold = |perches: &'static Perches| {
            // The value that is used first is dropped last.
            HELD.take();
            perches.find_one();
            HELD.set(Some(Glance::begin(|| Period(IDLE + 1)).unwrap()));
        };
        assert_eq!(rows_after_many_threads(hold), 1);
    }

    #[test]
    fn the_perch_of_a_leaked_glance_is_never_reused() {
        let leak = |perches: &'static Perches| {
            perches.find_one();
            std::mem::forget(Glance::begin(|| Period(IDLE + 1)).unwrap());
        };
        assert_eq!(rows_after_many_threads(leak), 3);
    }
}
