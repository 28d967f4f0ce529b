//! The handle to a bus, and its builder.

use std::fmt;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use super::broker::Broker;
use super::codec::Codec;
use super::hub::Hub;
use super::monitor::{Monitor, Reporter, Stats};
use super::outlet::Outlet;
use super::problem::{Problem, ProblemKind};
use super::queue::{Queue, Sender};
use super::registry::Registry;
use super::threads;
use crate::engine::Subscription;
use crate::sys::runtime::RuntimeContext;
use crate::sys::time::Span;

const USUAL_QUEUE_BYTES: usize = 16 << 20;
/// How long the last drop waits for the broker to take what is queued.
pub(super) const LAST_FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

/// One process's connection to a broker, for any number of caches. Clones share it.
///
/// It has two threads, one that sends and one that receives. They end once the bus and its caches
/// have been dropped. The last of those drops waits up to 3 s for the broker to take what is queued.
///
/// The threads do not survive a `fork`. In the child, an inherited bus is never connected and its
/// caches neither send nor receive, so build a new bus and new caches there.
///
/// # When messages may be missed
///
/// A *gap* is a time in which a cache is known to have missed messages. Every value then expires, and every load is
/// superseded.
///
/// Until a gap is known, a value that may have missed a message is fresh for the broker's
/// [`stall_timeout`](Broker::stall_timeout) at most. For a value that is stored while there is no subscription, that counts
/// from the start of its load or write. For a restored value, it counts from the save. `set_ttl`, `compute` and `update` do
/// not lengthen it.
///
/// | When | What happens |
/// |---|---|
/// | The first subscription is made | Nothing. What was stored before it stays, for `stall_timeout` at most. |
/// | A subscription closes, or the primary moves | It is a gap. The bus reconnects after pauses that grow from 20 ms to 2 s. |
/// | A later subscription is made | That ends the gap, so what was stored during it expires too. |
/// | Redis is silent for 3 s | `is_connected` is false until Redis answers. Nothing expires. |
/// | Redis is silent for `stall_timeout` | The subscription counts as closed. |
/// | A send fails | It is tried again, with the same pauses. |
/// | The [queue](BusBuilder::queue_bytes) is full | That cache's peers are told to clear. |
/// | A sender's sequence skips a number, or a key cannot be decoded | It is a gap for that cache. |
/// | A message is of a later version, or is oversized and starts with `{` | It is a gap for every cache. |
/// | Something else arrives that is not a message | It is ignored. |
///
/// [`stats`](Self::stats) counts these, and [`last_problem`](Self::last_problem) and [`BusBuilder::on_problem`] report
/// them. No report quotes a key.
///
/// A cache tracks the sequence numbers of up to 65,536 senders. Beyond that it forgets them, which is a gap.
#[derive(Clone)]
pub struct Bus(Arc<Running>);

/// Dropping this sends what is queued, and stops the threads.
struct Running {
    hub: Arc<Hub>,
    sending_thread: ThreadId,
}

impl Bus {
    /// Starts a bus with the usual settings. It connects in the background.
    ///
    /// # Panics
    ///
    /// If the system cannot start a thread.
    #[must_use]
    pub fn new(broker: impl Broker) -> Self {
        Self::builder().build(broker)
    }

    /// Starts to build a bus with other settings.
    pub fn builder() -> BusBuilder {
        BusBuilder::default()
    }

    /// Waits until the bus is subscribed. Returns false if `timeout`
    /// passes first, and then [`last_problem`](Self::last_problem) may say why.
    pub fn wait_until_connected(&self, timeout: Duration) -> bool {
        !self.is_inherited() && self.hub().monitor.wait_until_connected(timeout)
    }

    /// The async twin of [`wait_until_connected`](Self::wait_until_connected). It works on any runtime.
    pub async fn wait_until_connected_async(&self, timeout: Duration) -> bool {
        !self.is_inherited() && self.hub().monitor.wait_until_connected_async(timeout).await
    }

    /// Whether the bus is subscribed and its broker is answering, as far as it knows.
    #[must_use]
    pub fn is_connected(&self) -> bool {
        self.wait_until_connected(Duration::ZERO)
    }

    /// Waits until the broker has taken all that was queued before the call. Returns false if
    /// `timeout` passes first. Dropping the bus and its caches does this too, so it is needed only before an exit that
    /// drops neither, as when they are in a `static`.
    pub fn flush(&self, timeout: Duration) -> bool {
        !self.is_inherited() && self.hub().queue.flush(timeout)
    }

    /// The async twin of [`flush`](Self::flush). It works on any runtime.
    pub async fn flush_async(&self, timeout: Duration) -> bool {
        !self.is_inherited() && self.hub().queue.flush_async(timeout).await
    }

    /// What the bus has done.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let hub = self.hub();
        let load = self.hub().queue.load();
        Stats {
            caches: hub.registry.len(),
            queued: load.queued,
            published: load.published,
            ..hub.monitor.stats()
        }
    }

    /// The latest thing to have gone wrong, which may since have been put right.
    #[must_use]
    pub fn last_problem(&self) -> Option<Problem> {
        self.hub().monitor.last_problem()
    }

    pub(super) fn is_inherited(&self) -> bool {
        self.hub().is_inherited()
    }

    pub(super) fn hub(&self) -> &Arc<Hub> {
        &self.0.hub
    }

    pub(super) fn outlet<K>(&self, sender: Arc<Sender>, codec: Arc<Codec<K>>) -> Outlet<K> {
        Outlet { hub: Arc::clone(&self.0.hub), sender, codec, purges: true }
    }

    pub(super) fn leave(&self, sender: &Sender) {
        if !self.is_inherited() {
            self.hub().registry.leave(sender);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Hub { queue, monitor, .. } = &*self.hub;
        if self.hub.is_inherited() {
            return;
        }
        // The function that is told of problems may drop the bus on the very thread that would send.
        if thread::current().id() != self.sending_thread && !queue.flush(LAST_FLUSH_TIMEOUT) {
            let unsent = queue.load().queued;
            let description = format!(
                "the bus was dropped with {unsent} invalidations that the broker had not taken"
            );
            monitor.report(Problem::new(ProblemKind::Publication, &description));
        }
        monitor.close();
        queue.close();
    }
}

impl std::panic::UnwindSafe for Bus {}
impl std::panic::RefUnwindSafe for Bus {}

impl fmt::Debug for Bus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bus")
            .field("is_connected", &self.is_connected())
            .field("stats", &self.stats())
            .finish()
    }
}

/// The settings of a [`Bus`].
#[derive(Clone)]
#[must_use = "a builder does nothing until `build` is called"]
pub struct BusBuilder {
    queue_bytes: usize,
    reporter: Option<Reporter>,
}

impl Default for BusBuilder {
    fn default() -> Self {
        Self { queue_bytes: USUAL_QUEUE_BYTES, reporter: None }
    }
}

impl BusBuilder {
    /// Bounds the keys that wait to be sent. Each counts as its length in JSON plus 32 bytes. A
    /// cache whose key does not fit tells its peers to clear instead. The default is 16 MiB.
    ///
    /// As much again may be on its way. Each cache with anything waiting also takes a few hundred
    /// bytes until that is sent, even if the cache has been dropped.
    pub fn queue_bytes(mut self, bytes: usize) -> Self {
        self.queue_bytes = bytes;
        self
    }

    /// Calls `report` with each problem, on the thread that met it. A panic in it is ignored.
    pub fn on_problem(mut self, report: impl Fn(&Problem) + Send + Sync + 'static) -> Self {
        let mut runtime = RuntimeContext::default();
        runtime.fall_back_on_current();
        self.reporter = Some(Arc::new(move |problem| runtime.run(|| report(problem))));
        self
    }

    /// Starts the bus. It connects in the background.
    ///
    /// # Panics
    ///
    /// If the system cannot start a thread.
    #[must_use]
    pub fn build(self, broker: impl Broker) -> Bus {
        let hub = Arc::new(Hub {
            registry: Registry::default(),
            queue: Queue::new(self.queue_bytes),
            monitor: Monitor::new(self.reporter),
            subscription: Arc::new(Subscription::new(Span::new(Some(broker.stall_timeout())))),
        });
        let sending_thread = threads::start(&hub, Arc::new(broker));
        Bus(Arc::new(Running { hub, sending_thread }))
    }
}

impl fmt::Debug for BusBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BusBuilder").field("queue_bytes", &self.queue_bytes).finish_non_exhaustive()
    }
}
