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
use std::sync::Arc;

use crate::sys::sync::{Relaxed, advisory, per_thread};

/// What has gone wrong with one cache's callbacks. Tasks that must not keep the cache alive share it.
#[derive(Default)]
pub(crate) struct Incidents {
    pub(crate) panics: advisory::AtomicU64,
    pub(crate) dropped_notices: advisory::AtomicU64,
    /// The notices that wait for an async listener.
    pub(crate) queued_notices: advisory::AtomicU64,
}

impl Incidents {
    pub(crate) fn count_panic(&self) {
        self.panics.fetch_add(1, Relaxed);
        super::trace::report_panic();
    }

    /// Runs user code whose panic must not reach the caller. A panic is counted and gives `None`. The panic hook has
    /// already reported it.
    #[inline]
    pub(crate) fn catch_panic<R>(&self, user_code: impl FnOnce() -> R) -> Option<R> {
        catch_unwind(AssertUnwindSafe(user_code))
            .map_err(|payload| discard(payload, Some(self)))
            .ok()
    }
}

/// As [`Incidents::catch_panic`], for code that cannot reach its cache. A panic is counted for the cache whose
/// callbacks this thread is running, if there is one.
#[inline]
pub(crate) fn catch_panic<R>(user_code: impl FnOnce() -> R) -> Option<R> {
    // SAFETY: the frame is used only here, and its call borrows the incidents.
    let incidents = || unsafe { frames().next()?.incidents.as_ref() };
    catch_unwind(AssertUnwindSafe(user_code)).map_err(|payload| discard(payload, incidents())).ok()
}

/// Counts a panic and drops its payload, whose destructor is user code too.
#[cold]
fn discard(payload: Box<dyn Any + Send>, incidents: Option<&Incidents>) {
    if let Some(incidents) = incidents {
        incidents.count_panic();
    }
    if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
        std::mem::forget(second);
    }
}

/// Says that a thread is running one cache's callbacks. It lives on that thread's stack.
struct Frame {
    /// The address of the cache's [`Callbacks`], or null in [`run_for_ref_drop`].
    owner: *const (),
    /// That cache's, or null.
    incidents: *const Incidents,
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

/// Work for any cache, which keeps that cache alive until it has run.
pub(crate) type DeferredWork = Box<dyn FnOnce()>;

/// Whether a call was made from a callback.
pub(crate) enum Nesting<'f, W> {
    /// It was not, so it may run callbacks, and must then do the work that they postpone.
    Outermost(&'f Postponed<W>),
    /// It was made from one of its own cache's.
    Nested(&'f Postponed<W>),
    /// It was made from a destructor in [`run_for_ref_drop`], which may be one of its own cache's.
    InRefDrop(&'f Postponed<DeferredWork>),
}

/// The frames of this thread, innermost first.
///
/// # Safety
///
/// They are not used after the caller returns.
#[inline]
unsafe fn frames<'f>() -> impl Iterator<Item = &'f Frame> + Clone {
    // SAFETY: every frame in the list belongs to a call of `with_frame` that is below the caller.
    let at = |frame: *const Frame| unsafe { frame.as_ref() };
    std::iter::successors(at(INNERMOST.with(Cell::get)), move |frame| at(frame.outer))
}

#[inline]
fn with_frame<W, R>(
    owner: Option<&Callbacks<W>>,
    postponed: &Postponed<W>,
    body: impl FnOnce() -> R,
) -> R {
    let postponed = ptr::from_ref(postponed).cast();
    let outer = INNERMOST.with(Cell::get);
    let incidents = owner.map_or(ptr::null(), |owner| Arc::as_ptr(&owner.incidents));
    let owner = owner.map_or(ptr::null(), |owner| ptr::from_ref(owner).cast());
    let frame = Frame { owner, incidents, postponed, outer };
    INNERMOST.with(|innermost| innermost.set(&raw const frame));
    body()
}

/// Runs destructors for the drop of a `Ref`, which cannot reach its cache, and then the work that they cause.
pub(crate) fn run_for_ref_drop(destructors: impl FnOnce()) {
    let postponed = Postponed::<DeferredWork>::default();
    with_frame(None, &postponed, destructors);
    postponed.into_inner().into_iter().for_each(|work| work());
}

/// Identifies one cache, whose nested calls postpone work of type `W`.
pub(crate) struct Callbacks<W> {
    /// It takes up room, so that no other `Callbacks` has this one's address.
    incidents: Arc<Incidents>,
    invariant: PhantomData<fn(W) -> W>,
}

impl<W> Callbacks<W> {
    pub(crate) fn new(incidents: Arc<Incidents>) -> Self {
        Self { incidents, invariant: PhantomData }
    }

    #[inline]
    pub(crate) fn incidents(&self) -> &Arc<Incidents> {
        &self.incidents
    }

    /// Runs `body` in this thread's frame for the cache, which it opens if there is none.
    #[inline]
    pub(crate) fn enter<R>(&self, body: impl FnOnce(Nesting<'_, W>) -> R) -> R {
        let owner = ptr::from_ref(self).cast();
        // SAFETY: the frames are used only here. An open frame's call borrows its owner, so one with our
        // address is ours and has our type of work, and one with no owner is from `run_for_ref_drop`.
        unsafe {
            if let Some(own) = frames().find(|frame| frame.owner == owner) {
                return body(Nesting::Nested(&*own.postponed.cast()));
            } else if let Some(detached) = frames().find(|frame| frame.owner.is_null()) {
                return body(Nesting::InRefDrop(&*detached.postponed.cast()));
            }
        }
        let postponed = Postponed::default();
        with_frame(Some(self), &postponed, || body(Nesting::Outermost(&postponed)))
    }
}

per_thread! {
    /// The innermost frame when this thread began to work for callers who wait for it, or else `NOT_AWAITED`.
    static AWAITED_SINCE: Cell<*const Frame> = Cell::new(NOT_AWAITED);
}

const NOT_AWAITED: *const Frame = ptr::dangling();

/// Notes that other callers may be waiting for this thread, until the result is dropped.
#[inline]
pub(crate) fn enter_awaited() -> impl Drop {
    struct Restore(*const Frame);

    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            AWAITED_SINCE.with(|since| since.set(self.0));
        }
    }

    let outer = AWAITED_SINCE.with(Cell::get);
    if outer == NOT_AWAITED {
        AWAITED_SINCE.with(|since| since.set(INNERMOST.with(Cell::get)));
    }
    Restore(outer)
}

/// Runs user code in the middle of work that other callers wait for, so that it waits for no load in turn.
#[cfg(feature = "shared-tier")]
pub(crate) fn run_as_interruption(user_code: impl FnOnce()) {
    let _awaited = enter_awaited();
    Callbacks::<()>::new(Arc::default()).enter(|_| user_code());
}

/// Whether this thread is in a callback that has interrupted work which others may be waiting for. If that
/// callback waited in turn, it could be waiting for itself.
pub(crate) fn interrupts_awaited_work() -> bool {
    ![NOT_AWAITED, INNERMOST.with(Cell::get)].contains(&AWAITED_SINCE.with(Cell::get))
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

per_thread! {
    static IS_HANDLING_REMOTE: Cell<bool> = Cell::new(false);
}

/// Notes that this thread is acting on what came over a bus, until the result is dropped. Nothing that it does meanwhile
/// is published, or two nodes could answer each other for ever.
pub(crate) fn enter_remote() -> impl Drop {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            IS_HANDLING_REMOTE.with(|is_handling| is_handling.set(self.0));
        }
    }

    Restore(IS_HANDLING_REMOTE.with(|is_handling| is_handling.replace(true)))
}

pub(crate) fn is_handling_remote() -> bool {
    IS_HANDLING_REMOTE.with(Cell::get)
}
