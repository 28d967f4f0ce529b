//! The thread that rebalances a budget when its caches evict.

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::Duration;

use crate::sys::callback;
use crate::sys::memory::{ProcessLocal, delay_forks};

/// The thread pauses for this long after each round, so that a small and busy budget does not keep it running.
const PAUSE: Duration = Duration::from_millis(1);

/// The thread starts when it is first woken, in a forked child too, and ends when this is dropped.
pub(super) struct Rebalancer {
    work: Arc<dyn Fn() + Send + Sync>,
    thread: ProcessLocal<SyncSender<()>>,
}

impl Rebalancer {
    pub(super) fn new(work: impl Fn() + Send + Sync + 'static) -> Self {
        Self { work: Arc::new(work), thread: ProcessLocal::default() }
    }

    /// If the system cannot start a thread, the shares move only when the user asks.
    pub(super) fn wake(&self) {
        let start = || {
            let (wake, woken) = mpsc::sync_channel(1);
            let work = Arc::clone(&self.work);
            let _ = thread::Builder::new().name("secondhand-memory".to_owned()).spawn(move || {
                callback::enter_background();
                for () in woken {
                    let no_fork = delay_forks();
                    work();
                    drop(no_fork);
                    thread::sleep(PAUSE);
                }
            });
            wake
        };
        let _ = self.thread.get_or_init(start).try_send(());
    }
}
