//! One worker's way through the entries that are due, apart from the refresh function itself.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use super::entry;
use crate::callback::contain;
use crate::hash::KeyHash;
use crate::options::Refreshed;
use crate::store::Store;
use crate::sync::{Condvar, Mutex, lock};

/// What the workers of one process share.
pub(super) struct PoolState<K, V> {
    pub(super) status: Mutex<PoolStatus<K, V>>,
    pub(super) changed: Condvar,
}

pub(super) struct PoolStatus<K, V> {
    /// Dangles once the cache has been dropped.
    pub(super) store: Weak<Store<K, V>>,
    /// The workers that hold a strong reference to the store at this moment.
    pub(super) store_users: usize,
    pub(super) workers: usize,
    /// Whether the sweeper has found entries waiting since a worker last looked for some.
    pub(super) has_new_work: bool,
    /// The hashes that workers have, and whether each has come up again meanwhile.
    pub(super) in_progress: BTreeMap<KeyHash, bool>,
    pub(super) threads: Vec<JoinHandle<()>>,
}

/// Counts among its pool's workers until it finds nothing left to do, or is dropped.
pub(crate) struct Worker<K, V> {
    pool: Arc<PoolState<K, V>>,
    /// The shard that it looks at first. It moves on each time, so that none is starved.
    shard: usize,
    /// The hash that no other worker may take.
    hash: Option<KeyHash>,
    /// Whether an entry has been handed out, and no result has come back.
    awaits_result: bool,
    has_exited: bool,
}

impl<K, V> Worker<K, V> {
    pub(super) fn new(pool: Arc<PoolState<K, V>>, shard: usize) -> Self {
        Self { pool, shard, hash: None, awaits_result: false, has_exited: false }
    }

    /// Runs `work` on the store, unless the cache has been dropped. A panic gives `None` too.
    fn with_store<R>(&self, work: impl FnOnce(&Store<K, V>) -> R) -> Option<R> {
        let mut status = lock(&self.pool.status);
        let store = status.store.upgrade()?;
        status.store_users += 1;
        drop(status);
        let result = contain(move || work(&store));
        lock(&self.pool.status).store_users -= 1;
        self.pool.changed.notify_all();
        result
    }

    /// Copies of the next entry to refresh. If the last got no result, it is left to expire.
    pub(crate) fn next(&mut self) -> Option<(K, V)>
    where
        K: Clone,
        V: Clone,
    {
        loop {
            self.abandon_running();
            if let Some(hash) = self.hash {
                match self.with_store(|store| entry::start(store, hash)) {
                    Some(None) => self.release_hash(hash),
                    Some(entry) => {
                        self.awaits_result = true;
                        return entry;
                    }
                    None if lock(&self.pool.status).store.strong_count() == 0 => return None,
                    // A clone panicked.
                    None => self.awaits_result = true,
                }
            } else if !self.take_hash() {
                return None;
            }
        }
    }

    pub(crate) fn finish(&mut self, key: K, refreshed: Refreshed<V>) {
        if let Some(hash) = self.hash {
            self.awaits_result =
                self.with_store(|store| entry::finish(store, hash, key, refreshed)).is_none();
        }
    }

    /// Makes sure that no entry is left marked as running.
    fn abandon_running(&mut self) {
        let has_failed = std::mem::take(&mut self.awaits_result);
        if let Some(hash) = self.hash {
            self.with_store(|store| entry::abandon(store, hash, has_failed));
        }
    }

    /// Takes a hash from the shards. Returns false, having left the pool, if there is none.
    fn take_hash(&mut self) -> bool {
        self.shard += 1;
        let hash = self.with_store(|store| store.next_refresh(self.shard)).flatten();
        let mut status = lock(&self.pool.status);
        match hash {
            Some(hash) if status.in_progress.contains_key(&hash) => {
                _ = status.in_progress.insert(hash, true)
            }
            Some(hash) => {
                status.in_progress.insert(hash, false);
                self.hash = Some(hash);
            }
            // The sweeper may have counted on us for entries that came after we looked.
            None if std::mem::take(&mut status.has_new_work) => {}
            None => {
                (status.workers, self.has_exited) = (status.workers - 1, true);
                self.pool.changed.notify_all();
            }
        }
        !self.has_exited
    }

    /// Lets go of a hash, unless another worker has left it to us meanwhile.
    fn release_hash(&mut self, hash: KeyHash) {
        let in_progress = &mut lock(&self.pool.status).in_progress;
        if in_progress.insert(hash, false) != Some(true) {
            in_progress.remove(&hash);
            self.hash = None;
        }
    }
}

impl<K, V> Drop for Worker<K, V> {
    /// If it has not exited, its task panicked or was cancelled, or it could not be started.
    fn drop(&mut self) {
        if self.has_exited {
            return;
        }
        self.abandon_running();
        let mut status = lock(&self.pool.status);
        status.workers -= 1;
        self.hash.inspect(|hash| _ = status.in_progress.remove(hash));
        drop(status);
        self.pool.changed.notify_all();
        // Queueing the hash again wakes the sweeper, which starts another worker for what is left.
        if let Some(hash) = self.hash {
            self.with_store(|store| store.queue_refresh(hash));
        }
    }
}
