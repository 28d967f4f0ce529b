//! What an operation has left to do once it holds no pin and no shard.

use std::mem;

use super::Store;
use crate::callback::{Frame, Owner, contain};
use crate::expiry::Deadline;
use crate::index::Link;
use crate::node::Node;
use crate::outcome::RemovalCause;
use crate::reclaim::Unlinked;
use crate::shard::{Claimed, Shard};
use crate::sweeper::Attendance;

type Notices<K, V> = Vec<(Unlinked<Node<K, V>>, RemovalCause)>;

/// It does its work when it is dropped, so that a panic in the user's code loses no notice. Declare
/// it before the view, so that it is dropped after.
pub(super) struct Outbox<'s, K: 'static, V: 'static> {
    pub(super) store: &'s Store<K, V>,
    /// Whether any of the fields below asks for something.
    has_work: bool,
    notices: Notices<K, V>,
    needs_sweeper: bool,
    untidy: Option<&'s Shard<K, V>>,
}

impl<'s, K: 'static, V: 'static> Outbox<'s, K, V> {
    #[inline(always)]
    pub(super) fn new(store: &'s Store<K, V>) -> Self {
        Self { store, has_work: false, notices: Vec::new(), needs_sweeper: false, untidy: None }
    }

    /// Keeps a node for the listener. It is retired afterwards.
    #[inline(never)]
    pub(super) fn post(&mut self, node: Unlinked<Node<K, V>>, cause: RemovalCause) {
        self.has_work = true;
        self.notices.push((node, cause));
    }

    #[inline(always)]
    pub(super) fn retire(&mut self, shard: &mut Claimed<'s, K, V>, node: Unlinked<Node<K, V>>) {
        let weight = node.get().weight();
        if shard.garbage.push(node) == 1 {
            self.call_sweeper_by(shard, Deadline::PASSED);
        }
        self.note_mess(shard);
        if weight > 1 {
            // Heavy values do not wait for a full batch.
            shard.mess_weight = shard.mess_weight.saturating_add(weight);
            if shard.mess_weight > self.store.budget.limit() / 8 {
                (self.has_work, self.untidy) = (true, Some(shard.shard));
            }
        }
    }

    /// Counts something that has gone stale in `shard`, or that awaits reclamation there.
    #[inline(always)]
    pub(super) fn note_mess(&mut self, shard: &mut Claimed<'s, K, V>) {
        shard.mess += 1;
        if shard.mess >= shard.mess_limit {
            (self.has_work, self.untidy) = (true, Some(shard.shard));
        }
    }

    /// Makes sure that the sweeper visits a shard by `due`. The alarm is read under the claim: a
    /// sweep that has not seen our change has already released this shard, and we see its reset.
    #[inline]
    pub(super) fn call_sweeper_by(&mut self, _: &Claimed<'s, K, V>, due: Deadline) {
        if !self.store.alarm.covers(due) {
            self.call_sweeper();
        }
    }

    pub(super) fn call_sweeper(&mut self) {
        (self.has_work, self.needs_sweeper) = (true, true);
    }

    #[inline(never)]
    fn deliver(&mut self) {
        let store = self.store;
        // First, since a listener may block.
        let mut is_unattended = self.ring();
        if self.notices.is_empty() && self.untidy.is_none() && !is_unattended {
            return;
        }
        let Some(frame) = Frame::enter(Owner::of(store)) else {
            // The chores can wait: the shard stays untidy, and asks again.
            if !self.notices.is_empty() {
                Frame::postpone(Owner::of(store), mem::take(&mut self.notices));
            }
            return;
        };
        loop {
            self.notify();
            is_unattended |= self.ring();
            if let Some(shard) = self.untidy.take() {
                store.do_chores(shard, &frame);
            }
            let Some(notices) = frame.next_postponed() else { break };
            self.notices = notices;
        }
        drop(frame);
        if is_unattended {
            store.stand_in_for_sweeper();
        }
    }

    /// Rings the alarm if that was asked for. Returns true if no thread is there to hear it.
    fn ring(&mut self) -> bool {
        mem::take(&mut self.needs_sweeper) && self.store.alarm.ring() == Attendance::Unavailable
    }

    fn notify(&mut self) {
        let Some(listener) = self.store.listener.as_ref().filter(|_| !self.notices.is_empty())
        else {
            return;
        };
        let notices = mem::take(&mut self.notices);
        for (node, cause) in &notices {
            contain(|| listener(node.get().key(), node.get().value(), *cause));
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
            while let Some(notices) = frame.next_postponed::<Notices<K, V>>() {
                outbox.has_work = true;
                outbox.notices.extend(notices);
            }
        }
    }
}

impl<K: 'static, V: 'static> Drop for Outbox<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.has_work {
            self.deliver();
        }
    }
}
