//! Running listeners and destructors: their panics stop here, and they never nest within a cache.
//!
//! A callback that writes to its own cache causes more notices and drops. Running those on the spot
//! would recurse without bound, and would deadlock a listener that holds a lock of its own. So they
//! wait in the thread's frame for that cache, and the outermost call runs them in order.
//!
//! The thread-local values here have no destructors, so all of this works while a thread is ending.

#![allow(unsafe_code)]

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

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

/// Says that a thread is running one cache's callbacks. It lives on that thread's stack.
struct Frame {
    /// The address of the cache's [`Callbacks`].
    owner: *const (),
    /// A [`Postponed`] of that cache's type of work.
    postponed: *const (),
    outer: *const Self,
}

impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        INNERMOST.with(|innermost| innermost.set(self.outer));
    }
}

per_thread! {
    /// Null, or the latest frame that is still on this thread's stack.
    static INNERMOST: Cell<*const Frame> = Cell::new(ptr::null());
}

/// The work that nested calls have left to the outermost one, oldest first.
pub(crate) type Postponed<W> = RefCell<VecDeque<W>>;

/// Whether a call was made from one of its own cache's callbacks.
pub(crate) enum Nesting<'f, W> {
    /// It was not, so it may run callbacks, and must then do the work that they postpone.
    Outermost(&'f Postponed<W>),
    Nested(&'f Postponed<W>),
}

/// Identifies one cache, whose nested calls postpone work of type `W`.
pub(crate) struct Callbacks<W> {
    /// It takes up room, so that no other has its address.
    _identity: u8,
    invariant: PhantomData<fn(W) -> W>,
}

impl<W> Default for Callbacks<W> {
    fn default() -> Self {
        Self { _identity: 0, invariant: PhantomData }
    }
}

impl<W> Callbacks<W> {
    /// Runs `body` in this thread's frame for the cache, which it opens if there is none.
    #[inline]
    pub(crate) fn enter<R>(&self, body: impl FnOnce(Nesting<'_, W>) -> R) -> R {
        let (owner, outer) = (ptr::from_ref(self).cast(), INNERMOST.with(Cell::get));
        // SAFETY: every frame in the list belongs to a call of this function that is below us.
        let frame_at = |frame: *const Frame| unsafe { frame.as_ref() };
        let mut frames = std::iter::successors(frame_at(outer), |frame| frame_at(frame.outer));
        let (postponed, frame);
        let nesting = if let Some(open) = frames.find(|frame| frame.owner == owner) {
            // SAFETY: that call borrows what is at `owner`, so it is `self`, and the type is the same.
            Nesting::Nested(unsafe { &*open.postponed.cast() })
        } else {
            postponed = Postponed::default();
            frame = Frame { owner, postponed: ptr::from_ref(&postponed).cast(), outer };
            INNERMOST.with(|innermost| innermost.set(&raw const frame));
            Nesting::Outermost(&postponed)
        };
        body(nesting)
    }
}

per_thread! {
    static IS_SWEEPING: Cell<bool> = Cell::new(false);
}

/// Whether this thread is in a listener or destructor that some cache called, or in any user code
/// that a sweep called.
pub(crate) fn is_running() -> bool {
    INNERMOST.try_with(|innermost| !innermost.get().is_null()).unwrap_or(false)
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
