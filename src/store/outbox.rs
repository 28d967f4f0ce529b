//! What an operation has left to do once it holds no pin and no shard.

use std::mem::{self, ManuallyDrop};

use super::Store;
use crate::callback::{Frame, Owner, contain};
use crate::expiry::Deadline;
use crate::index::Link;
use crate::node::Node;
use crate::outcome::RemovalCause;
use crate::reclaim::Unlinked;
use crate::shard::{Claimed, Shard};

type Notices<K, V> = Vec<(Unlinked<Node<K, V>>, RemovalCause)>;

type Notify<K, V> = dyn Fn(&K, &V, RemovalCause) + Send + Sync;

/// The user's listener. It brings the two functions that need `'static` keys and values, so that a
/// store without one does not.
pub(crate) struct Listener<K, V> {
    pub(crate) notify: Box<Notify<K, V>>,
    postpone: fn(Owner, Notices<K, V>),
    resume: fn(&Frame) -> Option<Notices<K, V>>,
}

impl<K: 'static, V: 'static> Listener<K, V> {
    pub(crate) fn new(notify: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static) -> Self {
        Self { notify: Box::new(notify), postpone: Frame::postpone, resume: Frame::next_postponed }
    }
}

/// It does its work when it is dropped, so that a panic in the user's code loses no notice. Declare
/// it before the view, so that it is dropped after.
pub(super) struct Outbox<'s, K, V> {
    pub(super) store: &'s Store<K, V>,
    /// Most operations leave none. [`Outbox::deliver`] takes it, so it needs no drop of its own.
    work: ManuallyDrop<Option<Work<'s, K, V>>>,
}

struct Work<'s, K, V> {
    notices: Notices<K, V>,
    needs_sweeper: bool,
    untidy: Option<&'s Shard<K, V>>,
}

impl<'s, K, V> Outbox<'s, K, V> {
    #[inline(always)]
    pub(super) fn new(store: &'s Store<K, V>) -> Self {
        Self { store, work: ManuallyDrop::new(None) }
    }

    #[inline(never)]
    fn work(&mut self) -> &mut Work<'s, K, V> {
        self.work.get_or_insert_with(|| Work {
            notices: Vec::new(),
            needs_sweeper: false,
            untidy: None,
        })
    }

    /// Keeps a node for the listener. It is retired afterwards.
    #[inline(never)]
    pub(super) fn post(&mut self, node: Unlinked<Node<K, V>>, cause: RemovalCause) {
        self.work().notices.push((node, cause));
    }

    #[inline(always)]
    pub(super) fn retire(&mut self, shard: &mut Claimed<'s, K, V>, node: Unlinked<Node<K, V>>) {
        let weight = node.get().weight();
        self.retire_weighing(shard, node, weight);
    }

    #[inline(always)]
    pub(super) fn retire_weighing(
        &mut self,
        shard: &mut Claimed<'s, K, V>,
        node: Unlinked<Node<K, V>>,
        weight: u64,
    ) {
        if shard.garbage.push(node) == 1 {
            self.call_sweeper_by(shard, Deadline::PASSED);
        }
        self.note_mess(shard);
        if weight > 1 {
            // Heavy values do not wait for a full batch.
            shard.mess_weight = shard.mess_weight.saturating_add(weight);
            if shard.mess_weight > self.store.budget.limit() / 8 {
                self.work().untidy = Some(shard.shard);
            }
        }
    }

    /// Counts something that has gone stale in `shard`, or that awaits reclamation there.
    #[inline(always)]
    pub(super) fn note_mess(&mut self, shard: &mut Claimed<'s, K, V>) {
        shard.mess += 1;
        if shard.mess >= shard.mess_limit {
            self.work().untidy = Some(shard.shard);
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
        let (store, owner) = (self.store, Owner::of(self.store));
        // First, since a listener may block.
        let mut is_unattended = self.request_sweep();
        let Some(Work { mut notices, mut untidy, .. }) = self.work.take() else { return };
        if !notices.is_empty() || untidy.is_some() {
            let Some(frame) = Frame::enter(owner) else {
                // The chores can wait: the shard stays untidy, and asks again.
                if let Some(listener) = store.listener.as_ref().filter(|_| !notices.is_empty()) {
                    (listener.postpone)(owner, notices);
                }
                return;
            };
            loop {
                self.notify(notices);
                is_unattended |= self.request_sweep();
                if let Some(shard) = self.work.take().and_then(|work| work.untidy).or(untidy.take())
                {
                    store.do_chores(shard, &frame);
                }
                let Some(postponed) = self.postponed(&frame) else { break };
                notices = postponed;
            }
        }
        if is_unattended {
            store.stand_in_for_sweeper();
        }
    }

    /// Requests a sweep if that was asked for. Returns true if no thread is there to hear it.
    fn request_sweep(&mut self) -> bool {
        self.work.as_mut().is_some_and(|work| mem::take(&mut work.needs_sweeper))
            && self.store.signal.request().is_err()
    }

    fn postponed(&self, frame: &Frame) -> Option<Notices<K, V>> {
        (self.store.listener.as_ref()?.resume)(frame)
    }

    fn notify(&mut self, notices: Notices<K, V>) {
        let Some(listener) = self.store.listener.as_ref().filter(|_| !notices.is_empty()) else {
            return;
        };
        for (node, cause) in &notices {
            contain(|| (listener.notify)(node.get().key(), node.get().value(), *cause));
        }
        let mut shard = self.store.shards.claim();
        notices.into_iter().for_each(|(node, _)| self.retire(&mut shard, node));
    }

    /// Runs `destructors` in this store's frame, and delivers the notices that they cause. In one
    /// of the store's own callbacks it does nothing.
    pub(super) fn run_in_frame(store: &'s Store<K, V>, destructors: impl FnOnce(&Frame)) {
        let mut outbox = Self::new(store);
        if let Some(frame) = Frame::enter(Owner::of(store)) {
            destructors(&frame);
            while let Some(notices) = outbox.postponed(&frame) {
                outbox.work().notices.extend(notices);
            }
        }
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
