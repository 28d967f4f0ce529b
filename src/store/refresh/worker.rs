//! One worker's way through the entries that are due, apart from the refresh function itself.

use std::sync::Arc;

use super::crew::PoolState;
use crate::callback::contain;
use crate::hash::KeyHash;
use crate::options::Refreshed;
use crate::store::Store;
use crate::sync::lock;

/// Counts among its crew's workers until it finds nothing left to do, or is dropped.
pub(crate) struct Worker<K, V> {
    crew: Arc<PoolState<K, V>>,
    /// The shard that it looks at first. It moves on each time, so that none is starved.
    shard: usize,
    /// The hash that no other worker may take.
    hash: Option<KeyHash>,
    /// Whether an entry has been handed out, and no result has come back.
    awaits_result: bool,
    has_left: bool,
}

impl<K, V> Worker<K, V> {
    pub(super) fn new(crew: Arc<PoolState<K, V>>, shard: usize) -> Self {
        Self { crew, shard, hash: None, awaits_result: false, has_left: false }
    }

    /// Runs `work` on the store, unless the cache has been dropped. A panic gives `None` too.
    fn with_store<R>(&self, work: impl FnOnce(&Store<K, V>) -> R) -> Option<R> {
        let mut books = lock(&self.crew.books);
        let store = books.store.upgrade()?;
        books.inside += 1;
        drop(books);
        let result = contain(move || work(&store));
        lock(&self.crew.books).inside -= 1;
        self.crew.changed.notify_all();
        result
    }

    /// Copies of the next entry to refresh. If the last got no result, it is left to expire.
    pub(crate) fn next(&mut self) -> Option<(K, V)>
    where
        K: Clone,
        V: Clone,
    {
        loop {
            self.wind_up();
            if let Some(hash) = self.hash {
                match self.with_store(|store| store.start_refresh(hash)) {
                    Some(None) => self.put_down(hash),
                    Some(entry) => {
                        self.awaits_result = true;
                        return entry;
                    }
                    None if lock(&self.crew.books).store.strong_count() == 0 => return None,
                    // A clone panicked.
                    None => self.awaits_result = true,
                }
            } else if !self.pick_up() {
                return None;
            }
        }
    }

    pub(crate) fn finish(&mut self, key: K, refreshed: Refreshed<V>) {
        if let Some(hash) = self.hash {
            self.awaits_result =
                self.with_store(|store| store.finish_refresh(hash, key, refreshed)).is_none();
        }
    }

    /// Makes sure that no entry is left marked as running.
    fn wind_up(&mut self) {
        let has_failed = std::mem::take(&mut self.awaits_result);
        if let Some(hash) = self.hash {
            self.with_store(|store| store.abandon_refresh(hash, has_failed));
        }
    }

    /// Takes a hash from the shards. Returns false, having left the crew, if there is none.
    fn pick_up(&mut self) -> bool {
        self.shard += 1;
        let hash = self.with_store(|store| store.next_refresh(self.shard)).flatten();
        let mut books = lock(&self.crew.books);
        match hash {
            Some(hash) if books.in_hand.contains_key(&hash) => _ = books.in_hand.insert(hash, true),
            Some(hash) => {
                books.in_hand.insert(hash, false);
                self.hash = Some(hash);
            }
            // The sweeper may have counted on us for entries that came after we looked.
            None if std::mem::take(&mut books.is_called) => {}
            None => {
                (books.workers, self.has_left) = (books.workers - 1, true);
                self.crew.changed.notify_all();
            }
        }
        !self.has_left
    }

    /// Lets go of a hash, unless another worker has left it to us meanwhile.
    fn put_down(&mut self, hash: KeyHash) {
        let in_hand = &mut lock(&self.crew.books).in_hand;
        if in_hand.insert(hash, false) != Some(true) {
            in_hand.remove(&hash);
            self.hash = None;
        }
    }
}

impl<K, V> Drop for Worker<K, V> {
    /// If it has not left, its task panicked or was cancelled, or it could not be started.
    fn drop(&mut self) {
        if self.has_left {
            return;
        }
        self.wind_up();
        let mut books = lock(&self.crew.books);
        books.workers -= 1;
        self.hash.inspect(|hash| _ = books.in_hand.remove(hash));
        drop(books);
        self.crew.changed.notify_all();
        // Queueing the hash again calls the sweeper, which hires another worker for what is left.
        if let Some(hash) = self.hash {
            self.with_store(|store| store.queue_refresh(hash));
        }
    }
}
