//! Removing entries whose timers have come due.

use super::outbox::Outbox;
use super::sweep::Manner;
use super::{Found, Store, Turn, View};
use crate::expiry::{Deadline, Moment, Timer};
use crate::reclaim::Scope;

use crate::outcome::RemovalCause;
use crate::shard::Shard;

/// How many steps of a wheel are taken in one turn.
const STEPS_PER_TURN: usize = 256;
/// How far ahead of the wheel a timer's bucket, and then its node, are loaded.
const BUCKET_LEAD: usize = 12;
const NODE_LEAD: usize = 6;

/// What a pass over one shard's wheel came to.
pub(super) struct Expired {
    pub(super) entries: usize,
    /// A turn may only move timers or drop stale ones, and so expire nothing.
    pub(super) turns: usize,
    /// False if the shard was busy, or the turns ran out.
    pub(super) is_complete: bool,
}

impl<K, V> Store<K, V> {
    pub(crate) fn remove_expired(&self) -> usize {
        let now = self.now_if_timed();
        let (mut entries, mut is_complete) = (0, true);
        for shard in self.shards.iter().filter(|shard| shard.gauges.has_timers_due(now)) {
            let expired = self.expire_shard(shard, now, Manner::Passing, usize::MAX);
            entries += expired.entries;
            is_complete &= expired.is_complete;
        }
        if !is_complete {
            // Some timers are out of reach, but their entries are not.
            entries += self.remove_where(
                Scope::Metadata,
                RemovalCause::Expired,
                |_, a, b| a.stamp() == b.stamp(),
                |_, node| node.flight().is_none() && self.has_expired(node),
            );
        }
        entries
    }

    /// Removes what has expired by `now` among one shard's timers, in at most `turns` turns.
    pub(super) fn expire_shard(
        &self,
        shard: &Shard<K, V>,
        now: Moment,
        manner: Manner,
        turns: usize,
    ) -> Expired {
        let mut expired = Expired { entries: 0, turns: 0, is_complete: false };
        while expired.turns < turns {
            let mut outbox = Outbox::new(self);
            let Some(shard) = manner.visit(shard) else { break };
            if !shard.wheel.next_due().has_passed(now) {
                return Expired { is_complete: true, ..expired };
            }
            let view = self.view(Scope::Metadata);
            expired.turns += 1;
            expired.entries += Turn { store: self, view: &view, shard, outbox: &mut outbox, now }
                .expire_due(STEPS_PER_TURN);
        }
        expired
    }
}

impl<K, V> Turn<'_, '_, K, V> {
    #[inline(always)]
    pub(super) fn schedule(&mut self, timer: Timer) {
        if timer.due != Deadline::NEVER {
            self.shard.wheel.schedule(timer);
            self.shard.show_next_due();
            self.outbox.call_sweeper_by(&self.shard, timer.due);
        }
    }

    /// Takes up to `steps` steps of this shard's wheel, and returns how many entries expired.
    #[inline(never)]
    pub(super) fn expire_due(&mut self, steps: usize) -> usize {
        let mut expired = 0;
        for _ in 0..steps {
            let wheel = &mut self.shard.wheel;
            if !wheel.next_due().has_passed(self.now) {
                break;
            }
            wheel.upcoming(BUCKET_LEAD, self.now).inspect(|hash| self.view.prefetch_bucket(*hash));
            wheel.upcoming(NODE_LEAD, self.now).inspect(|hash| self.view.prefetch_node(*hash));
            if let Some(timer) = wheel.step(self.now) {
                expired += usize::from(self.fire(timer));
            }
        }
        self.shard.show_next_due();
        expired
    }

    /// Removes a timer's entry. If it is alive, queues it for refresh if due, and sets the timer again.
    fn fire(&mut self, timer: Timer) -> bool {
        while let Some(found) = owner_of(self.view, timer) {
            if let Some(life) = found.node().life().filter(|life| !life.ends_by(self.now)) {
                if life.renewal.is_some_and(|renewal| renewal.comes_due_by(self.now)) {
                    self.queue_refresh(timer.hash);
                }
                self.schedule(Timer { due: life.next_event(), ..timer });
                break;
            }
            if !self.store.seize_if_expired(found.node(), self.now) {
                break;
            }
            if self.remove(found, RemovalCause::Expired) {
                return true;
            }
        }
        false
    }
}

/// The entry that `timer` is for, unless the timer is stale.
pub(super) fn owner_of<'p, K, V>(
    view: &'p View<'_, K, V>,
    timer: Timer,
) -> Option<Found<'p, K, V>> {
    view.find(timer.hash, |node| {
        node.life().is_some_and(|life| life.timer() == timer.id) && node.flight().is_none()
    })
}
