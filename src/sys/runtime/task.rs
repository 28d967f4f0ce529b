//! The tasks that a cache gives to a spawner, and the spawners that come with it.

use std::future::poll_fn;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::task::Poll;
use std::thread;

use super::block::block_on;

/// A future that a *spawner* is to run to its end. A spawner is any function that takes one, such as
/// `tokio::spawn`.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What a spawner may return, if the cache also calls it from its own threads: nothing, or with the feature `tokio` the
/// handle from `tokio::spawn`.
#[diagnostic::on_unimplemented(
    message = "this spawner returns `{Self}`, which the cache would drop",
    note = "to pass `tokio::spawn`, enable secondhand's feature `tokio`, so that the cache's own threads can enter the runtime",
    note = "otherwise return nothing, as in `move |task| drop(handle.spawn(task))` or `|task| smol::spawn(task).detach()`"
)]
pub trait Spawned {
    #[doc(hidden)]
    const NEEDS_RUNTIME: bool = false;
}

impl Spawned for () {}

#[cfg(feature = "tokio")]
impl Spawned for tokio::task::JoinHandle<()> {
    const NEEDS_RUNTIME: bool = true;
}

/// A spawner that runs each task on a new thread, for programs with no async runtime. The task may block.
///
/// If the system refuses to start a thread, the task is dropped.
pub fn spawn_thread(task: Task) {
    let _ = thread::Builder::new().name("secondhand-task".into()).spawn(move || block_on(task));
}

/// Makes a spawner for a tokio runtime, which works on every thread. Needs the feature `tokio`.
///
/// ```
/// use std::time::Duration;
/// use secondhand::{Cache, Refresh, Refreshed, tokio_spawner};
///
/// # #[tokio::main] async fn main() {
/// let spawner = tokio_spawner(tokio::runtime::Handle::current());
/// let count_up = |_key: u32, old: u32| async move { Refreshed::Value(old + 1) };
/// let cache = Cache::builder().refresh(Refresh::after_async(Duration::from_secs(45), spawner, count_up)).build();
/// cache.insert(1, 1);
/// assert_eq!(cache.get(&1), Some(1));
/// # }
/// ```
#[cfg(feature = "tokio")]
pub fn tokio_spawner(
    runtime: tokio::runtime::Handle,
) -> impl Fn(Task) + Clone + Send + Sync + 'static {
    move |task| drop(runtime.spawn(task))
}

/// Runs a future, and returns the payload if it panics.
pub(crate) fn catch_unwind<F: Future + Unpin>(
    mut future: F,
) -> impl Future<Output = thread::Result<F::Output>> {
    poll_fn(move |context| {
        let poll = panic::catch_unwind(AssertUnwindSafe(|| Pin::new(&mut future).poll(context)));
        poll.map_or_else(|payload| Poll::Ready(Err(payload)), |poll| poll.map(Ok))
    })
}

pub(crate) async fn yield_to_other_tasks() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
