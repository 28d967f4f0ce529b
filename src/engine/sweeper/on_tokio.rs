//! Sweeping a cache from a tokio task, so that paused time does not move on past its deadlines.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::{AbortHandle, yield_now};
use tokio::time::{sleep, timeout};

use super::signal::SweepSignal;
use super::task::{NextSweep, Sweep};

const PAUSE: Duration = Duration::from_millis(5);

/// Ends the task when it is dropped.
pub(super) struct SweeperTask(AbortHandle);

impl SweeperTask {
    pub(super) fn spawn(runtime: &Handle, cache: Weak<dyn Sweep>) -> (Self, SweepSignal) {
        let requests = Arc::new(Notify::new());
        let signal = SweepSignal::for_task(Arc::clone(&requests));
        let task = runtime.spawn(async move {
            requests.notified().await;
            while let Some(next) = cache.upgrade().map(|cache| cache.sweep()) {
                match next {
                    NextSweep::Now => yield_now().await,
                    NextSweep::Soon => sleep(PAUSE).await,
                    NextSweep::After(wait) => _ = timeout(wait, requests.notified()).await,
                    NextSweep::WhenCalled => requests.notified().await,
                }
            }
        });
        (Self(task.abort_handle()), signal)
    }
}

impl Drop for SweeperTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}
