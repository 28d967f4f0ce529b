//! Delivering notices as moka does: only inside the user's own calls, and so on their threads and runtimes.
//!
//! A write delivers the notices that it causes before it returns. Others, such as those from secondhand's sweeper,
//! wait in a *backlog*, which later calls work through in order. None is lost when a call is cancelled.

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
/// With a longer backlog than this, a write waits for whoever is delivering it, so that it stops growing.
const LONG_BACKLOG: usize = 1_024;

type Callback<K, V, R> = Box<dyn Fn(Arc<K>, V, RemovalCause) -> R + Send + Sync>;

pub(crate) enum Listener<K, V> {
    Blocking(Callback<K, V, ()>),
    #[cfg(feature = "future")]
    Async(Callback<K, V, ListenerFuture>),
}

thread_local! {
    /// The address of the notifier whose write this thread is running, or 0.
    static WRITING: Cell<usize> = const { Cell::new(0) };
    /// The notices for an async listener that the write has caused since it was last polled.
    static CAUSED: RefCell<VecDeque<ListenerFuture>> = const { RefCell::new(VecDeque::new()) };
    static IS_IN_LISTENER: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` with a thread-local value set, and puts back the old one even after a panic.
#[inline]
fn with_local<T: Copy, R>(
    local: &'static LocalKey<Cell<T>>,
    value: T,
    work: impl FnOnce() -> R,
) -> R {
    struct Restore<T: Copy + 'static>(&'static LocalKey<Cell<T>>, T);

    impl<T: Copy> Drop for Restore<T> {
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
    /// Runs a part of the listener, unless it has panicked before.
    #[inline]
    fn run<R>(&self, part: impl FnOnce() -> R) -> Option<R> {
        if self.has_panicked.load(Relaxed) {
            return None;
        }
        let result = with_local(&IS_IN_LISTENER, true, || catch_unwind(AssertUnwindSafe(part)));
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
fn deliver_first(notices: &mut VecDeque<ListenerFuture>) -> impl Future<Output = ()> {
    poll_fn(|context| {
        let mut notice = notices.pop_front().expect("there is a notice");
        let poll = notice.as_mut().poll(context);
        if poll.is_pending() {
            notices.push_front(notice);
        }
        poll
    })
}

#[derive(Default)]
struct Backlog {
    notices: Mutex<VecDeque<ListenerFuture>>,
    /// The queue's length, and one more while a notice is being delivered. Reads look at it to skip the mutex.
    len: AtomicUsize,
    /// One call at a time delivers. It keeps the notice here, so that the next can finish it if it is cancelled.
    delivering: async_lock::Mutex<VecDeque<ListenerFuture>>,
}

impl Backlog {
    fn lock(&self) -> MutexGuard<'_, VecDeque<ListenerFuture>> {
        self.notices.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn push(&self, notice: ListenerFuture) {
        let mut notices = self.lock();
        notices.push_back(notice);
        self.len.fetch_add(1, Relaxed);
    }

    /// Delivers up to `most` of the notices that are there. Unless `waits`, it leaves them to a call that is at it.
    async fn deliver(&self, most: usize, waits: bool) {
        // A listener's own calls would wait for themselves, or enter the listener again while it holds its locks.
        if IS_IN_LISTENER.get() {
            return;
        }
        let turn =
            if waits { Some(self.delivering.lock().await) } else { self.delivering.try_lock() };
        let Some(mut current) = turn else { return };
        for _ in 0..most.min(self.len.load(Relaxed)) {
            if current.is_empty() {
                let Some(notice) = self.lock().pop_front() else { break };
                current.push_back(notice);
            }
            deliver_first(&mut current).await;
            self.len.fetch_sub(1, Relaxed);
        }
    }
}

/// The notices that one write has yet to deliver. They go to the backlog if it is cancelled.
struct OwnNotices<'b>(VecDeque<ListenerFuture>, &'b Backlog);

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

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Takes a notice from secondhand, on whichever thread removed the value.
    pub(super) fn notify(&self, key: &Arc<K>, value: &V, cause: RemovalCause) {
        let (key, value, is_own) =
            (Arc::clone(key), value.clone(), WRITING.get() == self.address());
        if let (Listener::Blocking(listener), true) = (&self.listener.listener, is_own) {
            self.listener.run(|| listener(key, value, cause));
            return;
        }
        let mut notice: Option<ListenerFuture> =
            Some(Box::pin(Arc::clone(&self.listener).deliver(key, value, cause)));
        if is_own {
            // This fails while the thread is ending.
            let _ = CAUSED.try_with(|caused| caused.borrow_mut().extend(notice.take()));
        }
        notice.into_iter().for_each(|notice| self.backlog.push(notice));
    }

    #[inline]
    pub(super) fn has_backlog(&self) -> bool {
        self.backlog.len.load(Relaxed) > 0
    }

    pub(super) async fn deliver_for_read(&self) {
        self.backlog.deliver(NOTICES_PER_READ, false).await;
    }

    pub(super) async fn deliver_all(&self) {
        self.backlog.deliver(usize::MAX, true).await;
    }

    /// Runs a write. The backlog goes first, so that the notice of a key's old value comes before its new one is stored.
    #[inline]
    pub(super) async fn around<F: Future>(&self, mut write: Pin<&mut F>) -> F::Output {
        if self.has_backlog() {
            self.backlog.deliver(usize::MAX, self.backlog.len.load(Relaxed) > LONG_BACKLOG).await;
        }
        let mut own = OwnNotices(VecDeque::new(), &self.backlog);
        let is_async = !matches!(self.listener.listener, Listener::Blocking(_));
        let output = poll_fn(|context| {
            let poll = with_local(&WRITING, self.address(), || write.as_mut().poll(context));
            if is_async {
                let _ = CAUSED.try_with(|caused| own.0.append(&mut caused.borrow_mut()));
            }
            poll
        });
        let output = output.await;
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
