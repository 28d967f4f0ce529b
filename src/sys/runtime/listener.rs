//! Async listeners: a queue of notices, and one tokio task that empties it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use super::task::catch_unwind;
use crate::outcome::RemovalCause;
use crate::sys::callback::{self, Incidents};
use crate::sys::sync::Relaxed;

type Listener<K, V> = Arc<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;
type Start<K, V> =
    Arc<dyn Fn(&Handle, u64, Arc<Incidents>) -> (Listener<K, V>, NoticeQueue) + Send + Sync>;

/// The means to wait for an async listener.
pub(crate) struct NoticeQueue(Box<dyn Fn(oneshot::Sender<()>) + Send + Sync>);

impl NoticeQueue {
    /// Ends when the listener has dealt with every notice that is queued now, or its task has gone.
    pub(crate) async fn flush(&self) {
        let (marker, reached) = oneshot::channel();
        (self.0)(marker);
        let _ = reached.await;
    }
}

enum Item<K, V> {
    Notice(Notice<K, V>),
    /// Dropping it tells its owner that the listener has got this far.
    Marker {
        _sender: oneshot::Sender<()>,
    },
}

/// An async listener whose task has not been spawned yet.
pub(crate) struct AsyncListener<K, V>(Start<K, V>);

impl<K, V> Clone for AsyncListener<K, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, V> AsyncListener<K, V> {
    pub(crate) fn new<F>(listener: impl Fn(K, V, RemovalCause) -> F + Send + Sync + 'static) -> Self
    where
        K: Clone + Send + 'static,
        V: Clone + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let listener = Arc::new(listener);
        Self(Arc::new(move |runtime, max_queued, incidents| {
            let (sender, mut queue) = mpsc::unbounded_channel::<Item<K, V>>();
            let listener = Arc::clone(&listener);
            let for_task = Arc::clone(&incidents);
            runtime.spawn(async move {
                while let Some(item) = queue.recv().await {
                    let Item::Notice(Notice { key, value, cause, is_remote, place }) = item else {
                        continue;
                    };
                    place.deliver();
                    let mut call = pin!(async { listener(key, value, cause).await });
                    let call = poll_fn(|context| {
                        let _remote = is_remote.then(callback::enter_remote);
                        call.as_mut().poll(context)
                    });
                    if catch_unwind(call).await.is_err() {
                        for_task.count_panic();
                    }
                }
            });
            let for_markers = sender.clone();
            let notices = NoticeQueue(Box::new(move |marker| {
                _ = for_markers.send(Item::Marker { _sender: marker })
            }));
            let queue_notice: Listener<K, V> = Arc::new(move |key, value, cause| {
                let (place, ahead) = QueuePlace::take(&incidents);
                if ahead < max_queued {
                    let is_remote = callback::is_handling_remote();
                    // If the runtime has shut down, the notice comes back and is dropped.
                    let _ = sender.send(Item::Notice(Notice {
                        key: key.clone(),
                        value: value.clone(),
                        cause,
                        is_remote,
                        place,
                    }));
                }
            });
            (queue_notice, notices)
        }))
    }

    /// Spawns the task, and returns the listener that queues up to `max_queued` notices for it. The task ends once that
    /// listener has been dropped and the queue is empty.
    pub(crate) fn start(
        self,
        runtime: &Handle,
        max_queued: u64,
        incidents: Arc<Incidents>,
    ) -> (Listener<K, V>, NoticeQueue) {
        (self.0)(runtime, max_queued, incidents)
    }
}

struct Notice<K, V> {
    key: K,
    value: V,
    cause: RemovalCause,
    /// Whether a peer's message led to the removal, so that what the listener does must not be published.
    is_remote: bool,
    place: QueuePlace,
}

/// Counts one notice as queued. If this is dropped before that is delivered, the notice is counted as lost.
struct QueuePlace {
    incidents: Arc<Incidents>,
    is_delivered: bool,
}

impl QueuePlace {
    /// Also returns how many notices are ahead of this one.
    fn take(incidents: &Arc<Incidents>) -> (Self, u64) {
        let ahead = incidents.queued_notices.fetch_add(1, Relaxed);
        (Self { incidents: Arc::clone(incidents), is_delivered: false }, ahead)
    }

    fn deliver(mut self) {
        self.is_delivered = true;
    }
}

impl Drop for QueuePlace {
    fn drop(&mut self) {
        self.incidents.queued_notices.fetch_sub(1, Relaxed);
        if !self.is_delivered {
            self.incidents.dropped_notices.fetch_add(1, Relaxed);
        }
    }
}
