//! Changing the time to live or the pin of an entry that is stored.

use super::budget::{Load, Repin};
use super::outbox::Outbox;
use super::{Store, Turn, View};
use crate::expiry::{Deadline, Moment, Span, Timer};
use crate::hash::KeyHash;
use crate::index::Mark;
use crate::node::Node;
use crate::outcome::RemovalCause;
use crate::policy::Queue;
use crate::reclaim::Scope;

impl<K, V> Store<K, V> {
    /// Gives a live entry a new time to live, counted from now.
    pub(crate) fn set_ttl(&self, hash: KeyHash, is_key: impl Fn(&K) -> bool, span: Span) -> bool {
        let mut outbox = Outbox::new(self);
        let view = self.view(Scope::Key(hash));
        loop {
            let Some(found) = self.locate(&view, hash, &is_key).live() else { return false };
            if span == Span(0) {
                // An exchange of the slot, so that it cannot succeed beside a removal or overwrite.
                if self.remove_found(&view, &mut outbox, found, RemovalCause::Expired) {
                    return true;
                }
                continue;
            }
            let now =
                if span == Span::FOREVER { self.now_if_timed() } else { self.now_for_deadline() };
            let lives_until = now.plus(span);
            let mut turn = Turn::new(&view, &mut outbox, now);
            let (_, id) = turn.shard.next_serial();
            let due = match found.node().life() {
                Some(life) => {
                    life.renewal.inspect(|renewal| renewal.set_own_ttl(span));
                    life.reset(lives_until, id)
                }
                None if lives_until == Deadline::NEVER => return true,
                None => Node::annex(&view, found, lives_until, id).then_some(lives_until),
            };
            if let Some(due) = due {
                turn.schedule(Timer { due, hash, id });
                turn.outbox.note_mess(&mut turn.shard);
                return true;
            }
        }
    }

    pub(crate) fn set_pinned(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        pinned: bool,
    ) -> bool {
        let changed = {
            let mut outbox = Outbox::new(self);
            let view = self.view(Scope::Key(hash));
            self.change_pin(&view, &mut outbox, hash, is_key, pinned)
        };
        // After a shrink, pinned entries may have been holding the cache over its limit.
        self.shed();
        changed
    }

    fn change_pin<'s>(
        &'s self,
        view: &View<'s, K, V>,
        outbox: &mut Outbox<'s, K, V>,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        pinned: bool,
    ) -> bool {
        loop {
            let Some(found) = self.locate(view, hash, &is_key).live() else { return false };
            let load = Load::entry(found.node().weight());
            if found.mark().is_pinned() == pinned {
                return true;
            } else if pinned {
                let change = Repin { from: Load::NONE, to: load };
                if !self.budget.reserve(change) {
                    return false;
                } else if self.budget.repin(change, || view.set_mark(found, Mark::Pinned)) {
                    return true;
                }
            } else if self
                .budget
                .repin(Repin { from: load, to: Load::NONE }, || view.set_mark(found, Mark::Queued))
            {
                if found.mark() == Mark::Parked {
                    let mut turn = Turn::new(view, outbox, Moment::START);
                    turn.shard.rings.push(&self.steering, Queue::Main, found.node().ticket());
                    turn.publish_if_due();
                }
                return true;
            }
        }
    }
}
