//! What an operation has left to do once it holds no guard and no shard.

use std::mem::{self, ManuallyDrop};

use super::Store;
use crate::callback::{Nesting, contain};
use crate::expiry::Deadline;
use crate::node::Node;
use crate::outcome::RemovalCause;
use crate::reclaim::{Unlinked, Urgency};
use crate::shard::Claimed;

pub(crate) type Listener<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;

/// It does its work when it is dropped, so that a panic in the user's code loses no notice. Declare
/// it before the view, so that it is dropped after.
pub(super) struct Outbox<'s, K, V> {
    pub(super) store: &'s Store<K, V>,
    /// Most operations leave none. [`Outbox::deliver`] takes it, so it needs no drop of its own.
    work: ManuallyDrop<Option<Work<K, V>>>,
}

struct Work<K, V> {
    callbacks: PendingCallbacks<K, V>,
    /// How many values the operation may drop, unless it has more of its own.
    drop_limit: usize,
    needs_sweeper: bool,
    /// The number of a shard whose chores are due.
    untidy: Option<usize>,
}

/// The nodes for which an operation has yet to run user code.
pub(super) struct PendingCallbacks<K, V> {
    notices: Vec<(Unlinked<Node<K, V>>, RemovalCause)>,
    /// Those that need no notice, and that are not left to wait in a shard.
    values: Vec<Unlinked<Node<K, V>>>,
    urgency: Urgency,
}

impl<K, V> Default for PendingCallbacks<K, V> {
    fn default() -> Self {
        Self { notices: Vec::new(), values: Vec::new(), urgency: Urgency::Batched }
    }
}

impl<K, V> PendingCallbacks<K, V> {
    fn is_empty(&self) -> bool {
        self.notices.is_empty() && self.values.is_empty()
    }
}

impl<'s, K, V> Outbox<'s, K, V> {
    #[inline(always)]
    pub(super) fn new(store: &'s Store<K, V>) -> Self {
        Self { store, work: ManuallyDrop::new(None) }
    }

    #[inline(never)]
    fn work(&mut self) -> &mut Work<K, V> {
        self.work.get_or_insert_with(|| Work {
            callbacks: PendingCallbacks::default(),
            drop_limit: Store::<K, V>::DROPS_PER_CALL,
            needs_sweeper: false,
            untidy: None,
        })
    }

    /// Has the values that this operation removes dropped before it returns, unless they are in use.
    #[inline]
    pub(super) fn drop_immediately(&mut self) {
        if self.store.drops_values() {
            self.work().callbacks.urgency = Urgency::Immediate;
        }
    }

    /// Leaves older values to a later step of the same call, so that the call drops one batch at most.
    pub(super) fn drop_only_own_values(&mut self) {
        self.work().drop_limit = 0;
    }

    /// Keeps a node for the listener. It is retired afterwards.
    #[inline(never)]
    pub(super) fn post(&mut self, node: Unlinked<Node<K, V>>, cause: RemovalCause) {
        self.work().callbacks.notices.push((node, cause));
    }

    /// Leaves a node in `shard`, unless its value must be dropped now or the shard has no room for it.
    #[inline(always)]
    pub(super) fn retire(&mut self, shard: &mut Claimed<'s, K, V>, node: Unlinked<Node<K, V>>) {
        if self.store.drops_values() && node.has_destructor() {
            let urgency = self.work.as_ref().map(|work| work.callbacks.urgency);
            let most = if urgency == Some(Urgency::Immediate) { 0 } else { shard.mess_limit };
            if let Err(node) = shard.garbage.try_retire(node, most) {
                self.keep(node);
            }
            self.call_sweeper_by(shard, Deadline::PASSED);
        } else if shard.garbage.retire_memory(node) {
            self.call_sweeper_by(shard, Deadline::PASSED);
        }
        self.note_mess(shard);
    }

    #[inline(never)]
    fn keep(&mut self, node: Unlinked<Node<K, V>>) {
        let values = &mut self.work().callbacks.values;
        // The values that are dropped with it will join it here.
        values.reserve(Store::<K, V>::DROPS_PER_CALL);
        values.push(node);
    }

    /// Counts something that has gone stale in `shard`, or that awaits reclamation there.
    #[inline(always)]
    pub(super) fn note_mess(&mut self, shard: &mut Claimed<'s, K, V>) {
        shard.mess += 1;
        if shard.mess >= shard.mess_limit {
            self.work().untidy = Some(shard.shard.number);
        }
        self.note_write();
    }

    /// With no sweeper, each write drops some of the values that readers have let go of.
    #[inline(always)]
    pub(super) fn note_write(&mut self) {
        if self.store.has_backlog() {
            self.work();
        }
    }

    /// Makes sure that the sweeper visits a shard by `due`. The signal is read under the claim: a
    /// sweep that has not seen our change has already released this shard, and we see its reset.
    #[inline]
    pub(super) fn call_sweeper_by(&mut self, _: &Claimed<'s, K, V>, due: Deadline) {
        if !self.store.signal.is_scheduled_by(due) {
            self.call_sweeper();
        }
    }

    pub(super) fn call_sweeper(&mut self) {
        self.work().needs_sweeper = true;
    }

    #[inline(never)]
    fn deliver(&mut self) {
        let store = self.store;
        if store.has_backlog() || !self.work().callbacks.is_empty() {
            // First, since a callback may block. If it fails, it is tried again below.
            self.work().needs_sweeper = !self.request_sweep();
            self.run_callbacks(|_| {});
        }
        let is_heard = self.request_sweep();
        if let Some(number) = self.work.take().and_then(|work| work.untidy) {
            store.do_chores(store.shards.get(number));
        }
        if !is_heard {
            store.stand_in_for_sweeper();
        }
    }

    /// Requests a sweep if that was asked for. Returns false if no thread is there to hear it.
    fn request_sweep(&mut self) -> bool {
        !mem::take(&mut self.work().needs_sweeper) || self.store.signal.request().is_ok()
    }

    /// Runs `first`, then this operation's callbacks, and then those that they cause. In one of the
    /// store's own callbacks it leaves them to the outermost call, and does not run `first`.
    pub(super) fn run_callbacks(&mut self, first: impl FnOnce(&mut Self)) {
        let (store, pending) = (self.store, mem::take(&mut self.work().callbacks));
        store.callbacks.enter(|nesting| match nesting {
            Nesting::Nested(_) if pending.is_empty() => {}
            Nesting::Nested(postponed) => postponed.borrow_mut().push_back(pending),
            Nesting::Outermost(postponed) => {
                first(self);
                let mut pending = Some(pending);
                while let Some(callbacks) = pending {
                    self.notify_and_drop(callbacks);
                    pending = postponed.borrow_mut().pop_front();
                }
            }
        });
    }

    fn notify_and_drop(
        &mut self,
        PendingCallbacks { notices, values, urgency }: PendingCallbacks<K, V>,
    ) {
        let store = self.store;
        if let Some(listener) = &store.listener {
            for (node, cause) in &notices {
                contain(|| listener(node.entry().key(), node.entry().value(), *cause));
            }
        }
        let mut limit = self.work().drop_limit;
        if !notices.is_empty() || !values.is_empty() {
            let mut shard = store.shards.claim();
            self.work().callbacks = PendingCallbacks { notices: Vec::new(), values, urgency };
            notices.into_iter().for_each(|(node, _)| self.retire(&mut shard, node));
            let own = mem::take(&mut self.work().callbacks).values;
            if !own.is_empty() {
                limit = limit.saturating_sub(self.drop_values(shard, own, urgency, limit));
            }
        }
        self.work().drop_limit = limit - self.drop_backlog(limit);
    }
}

impl<K, V> Drop for Outbox<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.work.is_some() {
            self.deliver();
        }
    }
}
