//! Async listeners: a bounded queue of notices, and one tokio task that empties it.

use std::pin::pin;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};

use super::task::catch_unwind;
use crate::callback::Incidents;
use crate::outcome::RemovalCause;
use crate::sync::Relaxed;

type Listener<K, V> = Arc<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;
type Start<K, V> = Arc<dyn Fn(&Handle, Arc<Incidents>) -> Listener<K, V> + Send + Sync>;

/// An async listener whose task has not been spawned yet.
pub(crate) struct AsyncListener<K, V>(Start<K, V>);

impl<K, V> Clone for AsyncListener<K, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, V> AsyncListener<K, V> {
    pub(crate) fn new<F>(
        queue_len: usize,
        listener: impl Fn(K, V, RemovalCause) -> F + Send + Sync + 'static,
    ) -> Self
    where
        K: Clone + Send + 'static,
        V: Clone + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let listener = Arc::new(listener);
        Self(Arc::new(move |runtime, incidents| {
            let (sender, mut queue) = mpsc::channel(queue_len.clamp(1, Semaphore::MAX_PERMITS));
            let (listener, for_task) = (Arc::clone(&listener), Arc::clone(&incidents));
            runtime.spawn(async move {
                while let Some(notice) = queue.recv().await {
                    let (key, value, cause) = Notice::into_parts(notice);
                    if catch_unwind(pin!(async { listener(key, value, cause).await }))
                        .await
                        .is_err()
                    {
                        for_task.count_panic();
                    }
                }
            });
            Arc::new(move |key, value, cause| match sender.try_reserve() {
                Ok(place) => place.send(Notice(
                    Some((key.clone(), value.clone(), cause)),
                    Arc::clone(&incidents),
                )),
                Err(_) => _ = incidents.dropped_notices.fetch_add(1, Relaxed),
            })
        }))
    }

    /// Spawns the task, and returns the listener that queues notices for it. The task ends once that listener
    /// has been dropped and the queue is empty.
    pub(crate) fn start(self, runtime: &Handle, incidents: Arc<Incidents>) -> Listener<K, V> {
        (self.0)(runtime, incidents)
    }
}

/// It is counted as dropped if it is still in the queue when the runtime shuts down.
struct Notice<K, V>(Option<(K, V, RemovalCause)>, Arc<Incidents>);

impl<K, V> Notice<K, V> {
    fn into_parts(mut self) -> (K, V, RemovalCause) {
        self.0.take().expect("only this takes the parts")
    }
}

impl<K, V> Drop for Notice<K, V> {
    fn drop(&mut self) {
        if self.0.is_some() {
            self.1.dropped_notices.fetch_add(1, Relaxed);
        }
    }
}
