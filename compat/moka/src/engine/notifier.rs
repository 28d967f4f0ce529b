//! Delivering notices as moka does: only inside the user's own calls, and so on their threads and runtimes.
//!
//! A write delivers the notices that it causes once secondhand's call has returned, so a listener may use any cache
//! freely. Others, such as those from secondhand's sweeper, wait in a *backlog*, which later calls work through in
//! order. None is lost when a call is cancelled.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use std::thread::LocalKey;

use crate::notification::{ListenerFuture, RemovalCause};

/// A read delivers at most this many notices from the backlog.
const NOTICES_PER_READ: usize = 64;
/// A write delivers at most this many.
const NOTICES_PER_WRITE: usize = 512;
/// With a longer backlog, a write also helps a call that is already at it. That is a last resort, since the listener
/// may be waiting for the task that writes.
const LONG_BACKLOG: usize = 1 << 16;

type Callback<K, V, R> = Box<dyn Fn(Arc<K>, V, RemovalCause) -> R + Send + Sync>;

pub(crate) enum Listener<K, V> {
    Blocking(Callback<K, V, ()>),
    #[cfg(feature = "future")]
    Async(Callback<K, V, ListenerFuture>),
}

/// A call of the listener that has yet to end. The mutex only makes it `Sync`.
struct Notice(Mutex<ListenerFuture>);

type Notices = VecDeque<Notice>;

/// A backlog with room for this many notices does not shrink.
const KEPT_ROOM: usize = 64;

thread_local! {
    /// The address of the listener whose cache this thread is writing to, or 0.
    static WRITING: Cell<usize> = const { Cell::new(0) };
    /// The notices that the write has caused, while it is being polled.
    static CAUSED: RefCell<Notices> = const { RefCell::new(Notices::new()) };
    /// The address of the listener that this thread is running, or 0.
    static LISTENING: Cell<usize> = const { Cell::new(0) };
}

/// Runs `work` with a thread-local value set, and puts back the old one even after a panic.
#[inline]
fn with_local<R>(
    local: &'static LocalKey<Cell<usize>>,
    value: usize,
    work: impl FnOnce() -> R,
) -> R {
    struct Restore(&'static LocalKey<Cell<usize>>, usize);

    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }

    let _restore = Restore(local, local.replace(value));
    work()
}

/// The user's listener, which is never called again once it has panicked.
struct GuardedListener<K, V> {
    listener: Listener<K, V>,
    has_panicked: AtomicBool,
    cache_name: Option<String>,
}

impl<K, V> GuardedListener<K, V> {
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Runs a part of the listener, unless it has panicked before.
    #[inline]
    fn run<R>(&self, part: impl FnOnce() -> R) -> Option<R> {
        if self.has_panicked.load(Relaxed) {
            return None;
        }
        let result =
            with_local(&LISTENING, self.address(), || catch_unwind(AssertUnwindSafe(part)));
        result.map_err(|payload| self.disable(&*payload)).ok()
    }

    #[cold]
    #[cfg_attr(not(feature = "logging"), allow(unused_variables))]
    fn disable(&self, payload: &(dyn Any + Send)) {
        self.has_panicked.store(true, Relaxed);
        let name = self.cache_name.as_deref().unwrap_or_default();
        let message = payload.downcast_ref::<String>().map(String::as_str);
        let message = message.or(payload.downcast_ref::<&str>().copied()).unwrap_or_default();
        #[cfg(feature = "logging")]
        log::error!(target: "moka", "the listener of the cache {name:?} panicked, and is now off: {message:?}");
    }

    async fn deliver(self: Arc<Self>, key: Arc<K>, value: V, cause: RemovalCause) {
        match &self.listener {
            Listener::Blocking(listener) => _ = self.run(|| listener(key, value, cause)),
            #[cfg(feature = "future")]
            Listener::Async(listener) => {
                let Some(mut future) = self.run(|| listener(key, value, cause)) else { return };
                poll_fn(|context| {
                    self.run(|| future.as_mut().poll(context)).unwrap_or(std::task::Poll::Ready(()))
                })
                .await;
            }
        }
    }
}

/// Runs the first notice to its end. It stays in the queue if this is cancelled, but not if it panics.
fn deliver_first(notices: &mut Notices) -> impl Future<Output = ()> {
    poll_fn(|context| {
        let mut notice = notices.pop_front().expect("there is a notice");
        let poll =
            notice.0.get_mut().unwrap_or_else(PoisonError::into_inner).as_mut().poll(context);
        if poll.is_pending() {
            notices.push_front(notice);
        }
        poll
    })
}

#[derive(Default)]
struct Backlog {
    notices: Mutex<Notices>,
    /// The queue's length, and one more while a notice is being delivered. Reads look at it to skip the mutex.
    len: AtomicUsize,
    /// One call at a time delivers. It keeps the notice here, so that the next can finish it if it is cancelled.
    delivering: async_lock::Mutex<Notices>,
}

impl Backlog {
    fn lock(&self) -> MutexGuard<'_, Notices> {
        self.notices.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn push(&self, notice: Notice) {
        let mut notices = self.lock();
        notices.push_back(notice);
        self.len.fetch_add(1, Relaxed);
    }

    /// Takes the oldest notice, and gives back the room that a burst left unused. The caller lowers `len`.
    fn pop(&self) -> Option<Notice> {
        let mut notices = self.lock();
        if notices.capacity() > KEPT_ROOM.max(4 * notices.len()) {
            let room = 2 * notices.len();
            notices.shrink_to(room);
        }
        notices.pop_front()
    }

    /// Delivers up to `most` of the notices that are there. `current` is what `delivering` guards.
    async fn deliver(&self, current: &mut Notices, most: usize) {
        for _ in 0..most.min(self.len.load(Relaxed)) {
            if current.is_empty() {
                let Some(notice) = self.pop() else { break };
                current.push_back(notice);
            }
            deliver_first(current).await;
            self.len.fetch_sub(1, Relaxed);
        }
    }
}

/// The notices that one write has yet to deliver. They go to the backlog if it is cancelled or panics.
struct OwnNotices<'b>(Notices, &'b Backlog);

impl OwnNotices<'_> {
    /// Runs `work`, and takes the notices that it causes.
    #[inline]
    fn collect<R>(&mut self, listener: usize, work: impl FnOnce() -> R) -> R {
        struct SwapBack<'n>(&'n mut Notices);

        impl Drop for SwapBack<'_> {
            #[inline]
            fn drop(&mut self) {
                swap_with_caused(self.0);
            }
        }

        #[inline]
        fn swap_with_caused(notices: &mut Notices) {
            // This fails while the thread is ending, and then the notices go to the backlog.
            let _ = CAUSED.try_with(|caused| std::mem::swap(&mut *caused.borrow_mut(), notices));
        }

        swap_with_caused(&mut self.0);
        let _swap_back = SwapBack(&mut self.0);
        with_local(&WRITING, listener, work)
    }

    /// Takes over more notices from the backlog than one write adds to it, so that it cannot grow without end.
    fn relieve_backlog(&mut self) {
        for notice in [self.1.pop(), self.1.pop()].into_iter().rev().flatten() {
            self.0.push_front(notice);
            self.1.len.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for OwnNotices<'_> {
    #[inline]
    fn drop(&mut self) {
        while let Some(notice) = self.0.pop_front() {
            self.1.push(notice);
        }
    }
}

pub(super) struct Notifier<K, V> {
    listener: Arc<GuardedListener<K, V>>,
    backlog: Backlog,
}

impl<K: Send + Sync + 'static, V: Clone + Send + 'static> Notifier<K, V> {
    pub(super) fn new(listener: Listener<K, V>, cache_name: Option<String>) -> Self {
        let listener = GuardedListener { listener, has_panicked: false.into(), cache_name };
        Self { listener: Arc::new(listener), backlog: Backlog::default() }
    }

    /// Takes a notice from secondhand, on whichever thread removed the value.
    pub(super) fn notify(&self, key: &Arc<K>, value: &V, cause: RemovalCause) {
        let call = Arc::clone(&self.listener).deliver(Arc::clone(key), value.clone(), cause);
        let mut notice = Some(Notice(Mutex::new(Box::pin(call))));
        if WRITING.get() == self.listener.address() {
            let _ = CAUSED.try_with(|caused| caused.borrow_mut().extend(notice.take()));
        }
        notice.into_iter().for_each(|notice| self.backlog.push(notice));
    }

    /// Whether there is a backlog that this call may deliver. The listener's own calls may not, since they would wait
    /// for themselves, or enter the listener again while it holds its locks.
    #[inline]
    pub(super) fn has_backlog(&self) -> bool {
        self.backlog.len.load(Relaxed) > 0 && LISTENING.get() != self.listener.address()
    }

    /// Returns false if another call is delivering.
    async fn try_deliver(&self, most: usize) -> bool {
        let Some(mut current) = self.backlog.delivering.try_lock() else { return false };
        self.backlog.deliver(&mut current, most).await;
        true
    }

    pub(super) async fn deliver_for_read(&self) {
        self.try_deliver(NOTICES_PER_READ).await;
    }

    pub(super) async fn deliver_all(&self) {
        if self.has_backlog() {
            self.backlog.deliver(&mut *self.backlog.delivering.lock().await, usize::MAX).await;
        }
    }

    /// Runs a write, and then delivers the backlog, which is older, and the write's own notices.
    #[inline]
    pub(super) async fn around<F: Future>(&self, mut write: Pin<&mut F>) -> F::Output {
        let mut own = OwnNotices(Notices::new(), &self.backlog);
        let output = poll_fn(|context| {
            own.collect(self.listener.address(), || write.as_mut().poll(context))
        })
        .await;
        if self.has_backlog()
            && !self.try_deliver(NOTICES_PER_WRITE).await
            && self.backlog.len.load(Relaxed) > LONG_BACKLOG
        {
            own.relieve_backlog();
        }
        while !own.0.is_empty() {
            deliver_first(&mut own.0).await;
        }
        output
    }
}

/// Runs work whose notices are left for later calls.
pub(super) fn deferring(work: impl FnOnce()) {
    with_local(&WRITING, 0, work);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backlog_gives_back_its_room_as_it_empties() {
        let backlog = Backlog::default();
        for _ in 0..100_000 {
            backlog.push(Notice(Mutex::new(Box::pin(async {}))));
        }
        assert_eq!(std::iter::from_fn(|| backlog.pop()).count(), 100_000);
        assert!(backlog.lock().capacity() <= KEPT_ROOM);
    }
}
