//! Running listeners and destructors: their panics stop here, and they never nest within a cache.
//!
//! A callback that writes to its own cache causes more notices. Delivering those on the spot would
//! recurse without bound, and would deadlock a listener that holds a lock of its own. So they wait
//! in the thread's [`Frame`] for that cache, and the outermost call delivers them in order.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::sync::per_thread;

/// Runs user code whose panic is no business of the caller's. The panic hook has reported it.
#[inline]
pub(crate) fn contain<R>(user_code: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(user_code)).map_err(discard).ok()
}

/// Drops a panic's payload, whose destructor is user code too.
#[cold]
fn discard(payload: Box<dyn Any + Send>) {
    if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
        std::mem::forget(second);
    }
}

/// Names a cache, by the address of its store.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Owner(usize);

impl Owner {
    pub(crate) fn of<T>(store: &T) -> Self {
        Self(std::ptr::from_ref(store).addr())
    }
}

type Postponed = VecDeque<Box<dyn Any>>;

per_thread! {
    /// The caches whose callbacks this thread is in, outermost first, with what waits for each.
    static FRAMES: RefCell<Vec<(Owner, Postponed)>> = RefCell::new(Vec::new());
}

per_thread! {
    static IS_SWEEPING: Cell<bool> = Cell::new(false);
}

/// Whether this thread is in a listener or destructor that some cache called, or in any user code
/// that a sweep called.
pub(crate) fn is_running() -> bool {
    FRAMES.try_with(|frames| !frames.borrow().is_empty()).unwrap_or(false)
        || IS_SWEEPING.try_with(Cell::get).unwrap_or(false)
}

/// Notes that this thread is in a sweep, until the result is dropped.
pub(crate) fn enter_sweep() -> impl Drop {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            let _ = IS_SWEEPING.try_with(|is_sweeping| is_sweeping.set(self.0));
        }
    }

    Restore(IS_SWEEPING.try_with(|is_sweeping| is_sweeping.replace(true)).unwrap_or(false))
}

per_thread! {
    static IS_BACKGROUND: Cell<bool> = Cell::new(false);
}

/// Marks this thread as one that a cache has started.
pub(crate) fn enter_background() {
    IS_BACKGROUND.with(|is_background| is_background.set(true));
}

/// Whether this thread may wait for a cache's background work. It may not from a callback, which
/// may be that very work, or be holding it up.
pub(crate) fn may_wait() -> bool {
    !is_running() && !IS_BACKGROUND.try_with(Cell::get).unwrap_or(false)
}

/// The right to run one cache's callbacks on this thread.
pub(crate) struct Frame(());

impl Frame {
    /// Opens a frame, unless this thread is already in a callback of `owner`.
    pub(crate) fn enter(owner: Owner) -> Option<Self> {
        let nested = FRAMES.try_with(|frames| {
            let mut frames = frames.borrow_mut();
            let nested = frames.iter().any(|(open, _)| *open == owner);
            if !nested {
                frames.push((owner, VecDeque::new()));
            }
            nested
        });
        // A thread that is ending has no frames left to keep, and runs its callbacks at once.
        (!nested.unwrap_or(false)).then(|| Self(()))
    }

    /// Leaves `work` to the open frame of `owner`, which [`Frame::enter`] has just found.
    pub(crate) fn postpone<T: 'static>(owner: Owner, work: T) {
        FRAMES.with(|frames| {
            let mut frames = frames.borrow_mut();
            let frame = frames.iter_mut().find(|(open, _)| *open == owner);
            frame.expect("the owner has an open frame").1.push_back(Box::new(work));
        });
    }

    /// Takes the oldest work that was left to this frame.
    pub(crate) fn next_postponed<T: 'static>(&self) -> Option<T> {
        let work = FRAMES.try_with(|frames| frames.borrow_mut().last_mut()?.1.pop_front());
        Some(*work.ok()??.downcast().expect("a cache postpones one type of work"))
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        let _ = FRAMES.try_with(|frames| frames.borrow_mut().pop());
    }
}
