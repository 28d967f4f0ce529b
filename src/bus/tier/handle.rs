//! The handle to a tier, and its builder.

use std::fmt;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use serde_json::value::{RawValue, to_raw_value};

use super::backlog::Backlog;
use super::keyspace::{Keyspace, Layout};
use super::round::SCRIPT;
use super::settings::Settings;
use super::stats::TierStats;
use super::worker::Worker;
use crate::bus::handle::LAST_FLUSH_TIMEOUT;
use crate::bus::membership::BusOwner;
use crate::bus::problem::{Problem, ProblemKind};
use crate::bus::{Bus, BusBuilder, RedisBroker};

const SHORTEST_TIME: Duration = Duration::from_millis(10);
const LONGEST_TIME: Duration = Duration::from_secs(3_600);

/// A second tier in Redis for any number of [`LoadingCache`](crate::LoadingCache)s, with the [`Bus`] that it needs. Needs
/// the feature `shared-tier`.
///
/// A miss asks Redis before the loader, and only one process of the fleet loads each key. An invalidation reaches Redis
/// before the peers hear of it, and no load that began earlier can store its value there. While Redis is down, callers
/// get their values from the loader. The page `docs/shared-tier.md` has the details.
///
/// Make one for each process. Clones share it. It adds one thread to those of its bus, and works with any async runtime or
/// none. A forked child does not use an inherited tier.
///
/// ```no_run
/// use std::io;
/// use std::time::Duration;
/// use secondhand::Cache;
/// use secondhand::bus::{RedisBroker, SharedTier};
///
/// let tier = SharedTier::new(RedisBroker::open("redis://127.0.0.1:6379")?);
/// let names = Cache::<u64, String>::builder()
///     .name("names")
///     .time_to_live(Duration::from_secs(600))
///     .loader(|id| Ok::<_, io::Error>(format!("user {id}")))
///     .build_shared(&tier);
///
/// names.get(&7)?;
/// names.cache().invalidate(&7);
/// let is_confirmed = tier.flush(Duration::from_secs(1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct SharedTier(Arc<Running>);

/// Dropping this sends what is queued, and stops the thread.
pub(super) struct Running {
    pub(super) backlog: Arc<Backlog>,
    pub(super) keyspace: Keyspace,
    /// Names the format and the database, since a channel's subscribers may differ in either.
    pub(super) mark: Box<RawValue>,
    worker_thread: ThreadId,
    bus: Bus,
}

impl SharedTier {
    /// Starts a tier and its bus with the usual settings. They connect in the background.
    ///
    /// # Panics
    ///
    /// If the system cannot start a thread.
    #[must_use]
    pub fn new(broker: RedisBroker) -> Self {
        Self::builder().build(broker)
    }

    /// Starts to build a tier with other settings.
    pub fn builder() -> SharedTierBuilder {
        SharedTierBuilder::default()
    }

    /// Its bus, which reports the tier's problems too. Caches that need no tier can be built on it.
    #[must_use]
    pub fn bus(&self) -> &Bus {
        &self.0.bus
    }

    /// Waits until the bus is subscribed and the tier is in use. Returns false if `timeout` passes first, and then
    /// [`Bus::last_problem`] may say why.
    ///
    /// Call it at the start, since what is loaded before the bus is subscribed is kept for only 30 s.
    pub fn wait_until_connected(&self, timeout: Duration) -> bool {
        let left = countdown(timeout);
        self.bus().wait_until_connected(left()) && self.0.backlog.wait_until_working(left())
    }

    /// The async twin of [`wait_until_connected`](Self::wait_until_connected). It works on any runtime.
    pub async fn wait_until_connected_async(&self, timeout: Duration) -> bool {
        let left = countdown(timeout);
        self.bus().wait_until_connected_async(left()).await
            && self.0.backlog.wait_until_working_async(left()).await
    }

    /// Waits until every invalidation that this process has made so far is *confirmed*: Redis has applied it to the tier,
    /// and has taken its message for the peers. Values that have been loaded are sent too, if Redis can take them.
    ///
    /// Returns false if `timeout` passes first. The invalidations then stay queued.
    pub fn flush(&self, timeout: Duration) -> bool {
        let left = countdown(timeout);
        !self.bus().is_inherited() && self.0.backlog.flush(left()) && self.bus().flush(left())
    }

    /// The async twin of [`flush`](Self::flush). It works on any runtime.
    pub async fn flush_async(&self, timeout: Duration) -> bool {
        let left = countdown(timeout);
        !self.bus().is_inherited()
            && self.0.backlog.flush_async(left()).await
            && self.bus().flush_async(left()).await
    }

    /// What the tier has done in this process.
    #[must_use]
    pub fn stats(&self) -> TierStats {
        if self.bus().is_inherited() {
            TierStats::default()
        } else {
            self.0.backlog.count(|stats| *stats)
        }
    }

    pub(super) fn running(&self) -> &Running {
        &self.0
    }
}

/// Returns a function that says how much of `timeout` is left.
fn countdown(timeout: Duration) -> impl Fn() -> Duration {
    let began = Instant::now();
    move || timeout.saturating_sub(began.elapsed())
}

impl BusOwner for SharedTier {
    fn bus(&self) -> &Bus {
        &self.0.bus
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.bus.is_inherited() {
            return;
        }
        // The function that is told of problems may drop the tier on the very thread that would send.
        if thread::current().id() != self.worker_thread && !self.backlog.flush(LAST_FLUSH_TIMEOUT) {
            let why = "the shared tier was dropped with invalidations that Redis had not confirmed";
            self.bus.hub().monitor.report(Problem::new(ProblemKind::TierUnavailable, why));
        }
        self.backlog.close();
    }
}

impl std::panic::UnwindSafe for SharedTier {}
impl std::panic::RefUnwindSafe for SharedTier {}

impl fmt::Debug for SharedTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedTier").field("stats", &self.stats()).field("bus", self.bus()).finish()
    }
}

/// The settings of a [`SharedTier`]. Each time is kept between 10 ms and an hour.
#[derive(Clone, Debug, Default)]
#[must_use = "a builder does nothing until `build` is called"]
pub struct SharedTierBuilder {
    settings: Settings,
    bus: BusBuilder,
}

impl SharedTierBuilder {
    /// Sets how long Redis has to answer. After that the waiting callers get their values from the loader, and so do later
    /// ones until Redis answers again. The default is 500 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout.clamp(SHORTEST_TIME, LONGEST_TIME);
        self
    }

    /// Sets how long the fleet waits for a process that has died during a load. The default is 3 s.
    ///
    /// A live process renews its lease for up to ten times as long. If its loader has not returned by then, another
    /// process takes over.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = lease.clamp(SHORTEST_TIME, LONGEST_TIME);
        self
    }

    /// Sets the most bytes that a value may take in Redis, with its key and its tags. A larger one is neither stored there nor
    /// read. The default is 1 MiB.
    pub fn max_value_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_value_bytes = bytes;
        self
    }

    /// Gives the settings of the tier's bus, such as the function that is [told of problems](BusBuilder::on_problem).
    pub fn bus(mut self, bus: BusBuilder) -> Self {
        self.bus = bus;
        self
    }

    /// Starts the tier and its bus. They connect in the background.
    ///
    /// # Panics
    ///
    /// If the system cannot start a thread.
    #[must_use]
    pub fn build(self, broker: RedisBroker) -> SharedTier {
        const CANNOT_START: &str = "the system cannot start a thread for the shared tier";
        let runner = broker.script_runner(SCRIPT).expect(CANNOT_START);
        let layout = if runner.is_cluster() { Layout::Cluster } else { Layout::OneServer };
        let keyspace = Keyspace::of_channel(runner.channel(), layout);
        let mark = to_raw_value(&format!("1/{}", runner.database())).expect("a string is JSON");
        let backlog = Arc::new(Backlog::new(self.settings));
        let bus = self.bus.build(broker);
        let worker =
            Worker::new(Arc::clone(&backlog), Arc::clone(bus.hub()), runner, keyspace.clone());
        let thread =
            thread::Builder::new().name("secondhand-tier".to_owned()).spawn(|| worker.run());
        let worker_thread = thread.expect(CANNOT_START).thread().id();
        SharedTier(Arc::new(Running { backlog, keyspace, mark, worker_thread, bus }))
    }
}
