//! Dropping the values that have left, within their bound, and freeing their nodes.
//!
//! Each shard has an allowance of weight that may wait in it, and the allowances sum to a sixteenth of
//! the capacity at most. An operation whose value does not fit drops that value, or older ones in its
//! place. So the bound rests neither on the sweeper nor on any other thread.

use std::mem::needs_drop;

use super::Store;
use super::outbox::Outbox;
use crate::expiry::Deadline;
use crate::node::Node;
use crate::reclaim::{Unlinked, Urgency};
use crate::shard::Claimed;
use crate::sync::{Relaxed, sized};

/// The values that wait to be dropped weigh at most the capacity divided by this.
const CAPACITY_DIVISOR: u64 = 16;
/// What they may weigh in a cache that has no capacity.
const UNBOUNDED_ALLOWANCE: u64 = 1_024;
/// The most destructors of other entries that a call runs.
const DESTRUCTORS_PER_CALL: usize = sized(16, 2);

impl<K, V> Store<K, V> {
    /// A key and its value count as a destructor each.
    pub(super) const DROPS_PER_CALL: usize =
        DESTRUCTORS_PER_CALL / if needs_drop::<K>() && needs_drop::<V>() { 2 } else { 1 };

    /// Whether retired nodes can have anything to drop. A map empties its own.
    #[inline(always)]
    pub(super) fn drops_values(&self) -> bool {
        needs_drop::<(K, V)>() && !self.is_map
    }

    /// Whether readers have held up values, and no sweeper will drop them.
    #[inline(always)]
    pub(super) fn has_backlog(&self) -> bool {
        needs_drop::<(K, V)>() && self.backlogged_shards.load(Relaxed) > 0
    }

    /// Brings [`Store::has_backlog`] up to date, after a scan of this shard's garbage.
    pub(super) fn publish_backlog(&self, shard: &Claimed<'_, K, V>) {
        let has_backlog = shard.garbage.has_backlog() && !self.signal.has_thread();
        let gauge = &shard.shard.gauges.has_backlog;
        if gauge.load(Relaxed) != has_backlog {
            gauge.store(has_backlog, Relaxed);
            self.backlogged_shards.fetch_add(if has_backlog { 1 } else { -1 }, Relaxed);
        }
    }

    /// Shards ask for half of the bound between them, so some is left for one that opens later.
    fn renew_allowance(&self, shard: &mut Claimed<'_, K, V>) {
        let total = self.capacity().map_or(UNBOUNDED_ALLOWANCE, |most| most / CAPACITY_DIVISOR);
        let wanted = total / (2 * self.shards.opened() as u64);
        shard.garbage.set_allowance(self.index.domain(), wanted, total);
    }
}

impl<'s, K, V> Outbox<'s, K, V> {
    /// Gives `own` to the shard's garbage, lets go of the shard, and drops what the garbage gave in
    /// [exchange](crate::reclaim::Garbage::exchange). Returns how many values that was.
    pub(super) fn drop_values(
        &mut self,
        mut shard: Claimed<'s, K, V>,
        own: Vec<Unlinked<Node<K, V>>>,
        urgency: Urgency,
        limit: usize,
    ) -> usize {
        let (store, home) = (self.store, shard.shard);
        store.renew_allowance(&mut shard);
        let droppable = shard.garbage.exchange(store.index.domain(), own, urgency, limit);
        store.publish_backlog(&shard);
        if shard.garbage.has_backlog() {
            self.call_sweeper_by(&shard, Deadline::PASSED);
        }
        drop(shard);
        let emptied = droppable.drop_contents();
        let dropped = emptied.len();
        if dropped > 0 {
            let mut shard = home.visit_soon().unwrap_or_else(|| store.shards.claim());
            shard.garbage.put_back(emptied);
            self.call_sweeper_by(&shard, Deadline::PASSED);
        }
        dropped
    }

    /// Drops up to `limit` values from the shards that have a backlog, and returns how many.
    pub(super) fn drop_backlog(&mut self, limit: usize) -> usize {
        let (store, mut left) = (self.store, limit);
        for number in (0..store.shards.opened()).take_while(|_| store.has_backlog()) {
            let shard = store.shards.get(number);
            if left > 0
                && shard.gauges.has_backlog.load(Relaxed)
                && let Some(shard) = shard.visit()
            {
                left -= self.drop_values(shard, Vec::new(), Urgency::Immediate, left);
            }
        }
        limit - left
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use crate::hash::KeyHash;
    use crate::node::Pair;
    use crate::outcome::RemovalCause;
    use crate::reclaim::Scope;
    use crate::store::{Settings, Store};
    use crate::sweeper::Sweeper;
    use crate::sync::{model, spawn};

    #[test]
    fn a_reader_that_meets_another_key_with_its_tag_does_not_delay_or_touch_it() {
        const STORED: KeyHash = KeyHash(0x107);
        const SOUGHT: KeyHash = KeyHash(0x207);
        model(3, || {
            let (store, _threads) = Store::launch(Settings::default(), Sweeper::Manual);
            let (theirs, value) = (Arc::clone(&store), Arc::new(()));
            store.insert_plain(STORED, Pair { key: 1, value: Arc::clone(&value) });
            let reader = spawn(move || {
                let view = theirs.view(Scope::Key(SOUGHT));
                assert!(theirs.read(&view, SOUGHT, |key| *key == 2).is_none());
            });
            store.remove(STORED, RemovalCause::Explicit, |_| true, |_| Some(()));
            assert_eq!(Arc::strong_count(&value), 1);
            reader.join().unwrap();
        });
    }
}
