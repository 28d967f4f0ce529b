//! The queues of entries that are due for refresh. The workers that empty them are in `loading::refresh`.

use std::collections::BTreeSet;

use super::RawStore;
use super::writer::ShardWriter;
use crate::expiry::Deadline;
use crate::hash::KeyHash;
use crate::node::{NodeRef, Priority, RefreshEvent, RefreshState};
use crate::shard::IfBusy;
use crate::stats::Counter;

impl RawStore {
    /// Queues an entry that is due for refresh. It may be in another queue too.
    #[cold]
    pub(super) fn queue_refresh(&self, hash: KeyHash, priority: Priority) {
        self.with_writer(|writer, _, _| writer.queue_refresh(hash, priority));
    }

    /// Takes a queued hash of the highest priority, from the first shard that has one, starting at `from`.
    pub(crate) fn next_refresh(&self, from: usize) -> Option<KeyHash> {
        let opened = self.shards.opened();
        Priority::HIGHEST_FIRST.into_iter().find_map(|priority| {
            let mut shards =
                (0..opened).map(|step| self.shards.get(from.wrapping_add(step) % opened));
            shards.find_map(|shard| {
                IfBusy::Wait.claim(shard)?.refreshes[priority as usize].pop_front()
            })
        })
    }
}

impl ShardWriter<'_, '_> {
    /// Acts on the timer of a live entry that is refreshed.
    pub(super) fn advance_refresh(&mut self, hash: KeyHash, refresh: &RefreshState) {
        match refresh.on_timer(self.now, self.store.loads.backoff) {
            Some(RefreshEvent::CameDue(priority)) => self.queue_refresh(hash, priority),
            Some(RefreshEvent::TimedOut) => {
                self.store.count(self.view, Counter::RefreshFailures, 1)
            }
            None => {}
        }
    }

    pub(crate) fn queue_refresh(&mut self, hash: KeyHash, priority: Priority) {
        let queue = &mut self.shard.refreshes[priority as usize];
        // While the workers are stuck, entries leave and others come due. Forget those that left.
        if queue.len() > 2 * self.store.budget.len() + 64 {
            let mut seen = BTreeSet::new();
            let is_due = |node: NodeRef<'_>| node.refresh_state().is_some_and(RefreshState::is_due);
            queue.retain(|hash| self.view.find(*hash, is_due).is_some() && seen.insert(*hash));
        }
        queue.push_back(hash);
        self.pending.request_sweep_by(&self.shard, Deadline::PASSED);
    }
}
