//! The work that an operation defers until it holds no guard and no shard: notifying the listener, dropping values and
//! running maintenance.
//!
//! Removed values are dropped in batches. Each shard has an *allowance*, the weight of removed values that may wait in
//! it, and the allowances sum to at most a sixteenth of the capacity. An operation whose value exceeds the allowance
//! drops that value itself, or older ones in its place. The bound therefore does not depend on the sweeper or on any
//! other thread.
//!
//! A value that had to wait for a reader is dropped by the sweeper. With no sweeper, the next writes drop such values, 16 at
//! a time, and `run_pending_tasks` drops them all. A key and its value count as one destructor each.

use std::mem::{self, ManuallyDrop};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::RawEngine;
use crate::engine::node::{Shape, Unlinked};
use crate::engine::reclaim::{Retired, Urgency};
use crate::engine::shard::{Claimed, RemovedNodes, Shard, ShardState};
use crate::outcome::RemovalCause;
use crate::sys::callback::{Nesting, Postponed, catch_panic};
use crate::sys::sync::{Relaxed, sized};
use crate::sys::time::Deadline;

/// The values that wait to be dropped weigh at most the capacity divided by this.
const CAPACITY_DIVISOR: u64 = 16;
/// What they may weigh in a cache that has no capacity.
const UNBOUNDED_ALLOWANCE: u64 = 1_024;
/// The most destructors of other entries that a call runs. A key and its value count as one each.
const DESTRUCTORS_PER_CALL: usize = sized(16, 2);

/// The deferred work of one operation. It runs in `Drop`, so that a panic in user code loses no notification. Declare
/// it before the view, so that the view is dropped first.
pub(super) struct PendingWork<'s> {
    pub(super) engine: &'s RawEngine,
    /// [`PendingWork::finish`] takes it, so it needs no drop of its own.
    removed: ManuallyDrop<Option<Box<RemovedNodes>>>,
    /// A shard whose round of maintenance is due.
    due_shard: Option<&'s Shard>,
    /// Whether there is anything to do. Most operations leave nothing.
    has_work: bool,
    needs_sweep: bool,
    drops_backlog: bool,
    drops_only_own: bool,
    urgency: Urgency,
}

impl<'s> PendingWork<'s> {
    #[inline(always)]
    pub(super) fn new(engine: &'s RawEngine) -> Self {
        Self {
            engine,
            removed: ManuallyDrop::new(None),
            due_shard: None,
            has_work: false,
            needs_sweep: false,
            drops_backlog: false,
            drops_only_own: false,
            urgency: Urgency::Batched,
        }
    }

    /// Makes this operation drop the values that it removes before it returns, unless a reader is using them.
    pub(super) fn drop_immediately(&mut self) {
        self.urgency = Urgency::Immediate;
    }

    /// Leaves older values to a later step of the same call, so that the call drops one batch at most.
    pub(super) fn drop_only_own_values(&mut self) {
        self.drops_only_own = true;
    }

    #[inline]
    fn removed(&mut self, shard: &mut ShardState) -> &mut RemovedNodes {
        self.has_work = true;
        self.removed.get_or_insert_with(|| shard.spare_removed.take().unwrap_or_default())
    }

    /// Keeps a node for the listener. It is retired afterwards.
    #[inline(never)]
    pub(super) fn notify_later(
        &mut self,
        shard: &mut ShardState,
        node: Unlinked,
        cause: RemovalCause,
    ) {
        self.removed(shard).notices.push((node, cause));
    }

    /// Adds a node to the garbage of `shard`. If its value is urgent or exceeds the shard's allowance, this operation
    /// keeps the node and drops the value when it ends. `shape` need only tell placeholders from the rest.
    #[inline(always)]
    pub(super) fn retire(&mut self, shard: &mut Claimed<'s>, node: Unlinked, shape: Shape) {
        if let Err(node) = self.try_retire(shard, node, shape) {
            self.drop_later(shard, node);
        }
    }

    #[inline(always)]
    fn try_retire(
        &mut self,
        shard: &mut Claimed<'s>,
        node: Unlinked,
        shape: Shape,
    ) -> Result<(), Retired> {
        self.request_sweep_by(shard, Deadline::PASSED);
        self.note_retired(shard);
        if !self.engine.has_destructor(shape) {
            shard.garbage.retire_memory(node, shape);
            return Ok(());
        }
        let most = if self.urgency == Urgency::Immediate { 0 } else { shard.batch_len };
        shard.garbage.try_retire(Retired::new(node), most)
    }

    #[inline(never)]
    fn drop_later(&mut self, shard: &mut ShardState, node: Retired) {
        self.removed(shard).values.push(node);
    }

    /// Counts a node or timer that has gone stale in `shard`, towards its next round of maintenance.
    #[inline]
    pub(super) fn note_retired(&mut self, shard: &mut Claimed<'s>) {
        shard.retired += 1;
        if shard.retired >= shard.batch_len {
            self.due_shard = Some(shard.shard);
            self.has_work = true;
        }
    }

    /// With no sweeper, each write that succeeds drops some of the values that readers have let go of.
    #[inline]
    pub(super) fn note_write(&mut self) {
        if self.engine.backlogged_shards.load(Relaxed) > 0 {
            self.drops_backlog = true;
            self.has_work = true;
        }
    }

    /// Makes sure that the sweeper visits a shard by `due`. The shard is claimed, so a sweep that is under way
    /// either comes to it later and finds our work, or has cleared the signal and we request another.
    #[inline]
    pub(super) fn request_sweep_by(&mut self, _: &Claimed<'s>, due: Deadline) {
        if !self.engine.signal.is_scheduled_by(due) {
            self.request_sweep();
        }
    }

    #[inline]
    pub(super) fn request_sweep(&mut self) {
        self.needs_sweep = true;
        self.has_work = true;
    }

    #[inline(never)]
    fn finish(&mut self) {
        let engine = self.engine;
        // The sweep is requested first, since a callback may block. A request that fails is repeated below.
        self.needs_sweep = self.needs_sweep && engine.signal.request().is_err();
        if self.removed.is_some() || self.drops_backlog {
            self.run_callbacks(|_, _| {});
        }
        if let Some(shard) = self.due_shard {
            engine.maintain_shard(shard);
        }
        if self.needs_sweep && engine.signal.request().is_err() {
            engine.sweep_here();
        }
    }

    /// Runs `first`, then this operation's callbacks, and then those that they cause. In a callback it
    /// leaves them to the outermost call, and does not run `first`.
    pub(super) fn run_callbacks(
        &mut self,
        first: impl FnOnce(&mut Self, &Postponed<Box<RemovedNodes>>),
    ) {
        let engine = self.engine;
        let mut removed = self.removed.take();
        if let Some(removed) = &mut removed {
            removed.urgency = self.urgency;
        }
        engine.callbacks.enter(|nesting| match nesting {
            Nesting::Nested(postponed) => postponed.borrow_mut().extend(removed),
            Nesting::InRefDrop(postponed) => {
                // Only a launched engine has callbacks, and a caller's handle keeps it alive.
                let this = engine.this.get().and_then(|this| this.upgrade());
                let Some((this, removed)) = this.zip(removed) else { return };
                postponed.borrow_mut().push_back(Box::new(move || {
                    let mut pending = PendingWork::new(&this);
                    pending.urgency = removed.urgency;
                    pending.has_work = true;
                    *pending.removed = Some(removed);
                }));
            }
            Nesting::Outermost(postponed) => {
                first(self, postponed);
                let per_value = engine.index.node_type().destructors().max(1);
                let mut limit =
                    if self.drops_only_own { 0 } else { DESTRUCTORS_PER_CALL / per_value };
                loop {
                    if let Some(removed) = removed {
                        limit = limit.saturating_sub(self.notify_and_drop(removed, limit));
                    }
                    if engine.backlogged_shards.load(Relaxed) > 0 {
                        limit -= self.drop_backlog(limit);
                    }
                    removed = postponed.borrow_mut().pop_front();
                    if removed.is_none() {
                        break;
                    }
                }
            }
        });
    }

    /// Runs `work`, and only then the callbacks that it causes. `work` is told how to ask whether any
    /// notices are waiting for it to end.
    pub(super) fn with_callbacks_postponed<R>(
        mut self,
        work: impl FnOnce(&dyn Fn() -> bool) -> R,
    ) -> R {
        let mut work = Some(work);
        let mut result = None;
        self.run_callbacks(|_, postponed| {
            let has_notices =
                || postponed.borrow().iter().any(|removed| !removed.notices.is_empty());
            result = work.take().map(|work| catch_unwind(AssertUnwindSafe(|| work(&has_notices))));
        });
        match work {
            // This call is in a callback, so the outermost one postpones everything already.
            Some(work) => work(&|| false),
            None => result.expect("the work has run").unwrap_or_else(|panic| resume_unwind(panic)),
        }
    }

    /// Tells the listener, and retires the nodes. Returns how many values it dropped.
    fn notify_and_drop(&mut self, mut removed: Box<RemovedNodes>, limit: usize) -> usize {
        let engine = self.engine;
        if let Some(listener) = &engine.listener {
            for (node, cause) in &removed.notices {
                catch_panic(|| listener(node, *cause));
            }
        }
        let mut shard = engine.shards.claim();
        self.urgency = removed.urgency;
        while let Some((node, _)) = removed.notices.pop() {
            if let Err(node) = self.try_retire(&mut shard, node, Shape::Plain) {
                removed.values.push(node);
            }
        }
        let mut dropped = 0;
        if !removed.values.is_empty() {
            (shard, dropped) = self.drop_values(shard, &mut removed.values, self.urgency, limit);
        }
        shard.spare_removed = Some(removed);
        dropped
    }

    /// Retires `own` in the shard, and drops the values that are then
    /// [droppable](crate::engine::reclaim::Garbage::take_droppable), with no shard claimed meanwhile. Returns a shard,
    /// and how many values it dropped.
    pub(super) fn drop_values(
        &mut self,
        mut shard: Claimed<'s>,
        own: &mut Vec<Retired>,
        urgency: Urgency,
        limit: usize,
    ) -> (Claimed<'s>, usize) {
        let engine = self.engine;
        let domain = self.engine.index.domain();
        let home = shard.shard;
        let droppable = shard.garbage.take_droppable(domain, mem::take(own), urgency, limit);
        // The open shards together ask for only half of the total, so that some is left for shards that open later.
        let capacity = engine.budget.capacity();
        let total = capacity.map_or(UNBOUNDED_ALLOWANCE, |most| most / CAPACITY_DIVISOR);
        shard.garbage.set_allowance(domain, total / (2 * engine.shards.opened() as u64), total);
        engine.publish_backlog(&shard);
        let dropped = droppable.len();
        if dropped > 0 {
            if shard.garbage.has_backlog() {
                self.request_sweep_by(&shard, Deadline::PASSED);
            }
            drop(shard);
            let nodes = droppable.drop_contents();
            shard = home.claim_with_retries().unwrap_or_else(|| engine.shards.claim());
            *own = shard.garbage.put_back(nodes);
        }
        if dropped > 0 || shard.garbage.has_backlog() {
            self.request_sweep_by(&shard, Deadline::PASSED);
        }
        (shard, dropped)
    }

    /// Drops up to `limit` values from the shards that have a backlog, and returns how many.
    fn drop_backlog(&mut self, limit: usize) -> usize {
        let engine = self.engine;
        let mut left = limit;
        for shard in engine.shards.iter_relaxed() {
            if left > 0
                && shard.gauges.has_backlog.load(Relaxed)
                && let Some(shard) = shard.claim_for_maintenance()
            {
                left -= self.drop_values(shard, &mut Vec::new(), Urgency::Immediate, left).1;
            }
        }
        limit - left
    }
}

impl Drop for PendingWork<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.has_work {
            self.finish();
        }
    }
}

impl RawEngine {
    /// Notes whether readers have held up values in this shard that no sweeper will drop.
    pub(super) fn publish_backlog(&self, shard: &Claimed<'_>) {
        let has_backlog = shard.garbage.has_backlog() && !self.signal.has_thread();
        let gauge = &shard.shard.gauges.has_backlog;
        if gauge.load(Relaxed) != has_backlog {
            gauge.store(has_backlog, Relaxed);
            self.backlogged_shards.fetch_add(if has_backlog { 1 } else { -1 }, Relaxed);
        }
    }
}
