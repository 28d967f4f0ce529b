//! What a managed map keeps while it is frozen: its rules, and the deadlines of its entries.
//!
//! A frozen map lends its entries with no guard, so none can be removed. One that expires is hidden instead.

use std::collections::HashMap;

use super::map::{Managed, RawMap};
use super::node::NodeId;
use super::rules::Rules;
use crate::engine::Access;
use crate::engine::SavedDeadlines;
use crate::sys::hash::RandomState;
use crate::sys::sync::{AtomicU64, Relaxed};
use crate::sys::time::{Deadline, Moment, Span};

pub(super) struct Dormant<K, V> {
    rules: Rules<K, V>,
    rebuild: fn(Rules<K, V>) -> RawMap<K, V>,
    /// An entry that never expires has none.
    deadlines: HashMap<NodeId, SharedDeadlines, RandomState>,
}

impl<K, V> Dormant<K, V> {
    pub(super) fn new(managed: &Managed<K, V>) -> Self {
        Self {
            rules: managed.rules.clone(),
            rebuild: managed.rebuild,
            deadlines: HashMap::default(),
        }
    }

    /// The same rules, with no deadlines.
    pub(super) fn like(&self) -> Self {
        Self { rules: self.rules.clone(), rebuild: self.rebuild, deadlines: HashMap::default() }
    }

    /// An empty managed map with these rules.
    pub(super) fn build_map(&self) -> RawMap<K, V> {
        (self.rebuild)(self.rules.clone())
    }

    pub(super) fn set_deadlines(&mut self, node: NodeId, deadlines: SavedDeadlines) {
        if deadlines != SavedDeadlines::NEVER {
            let idle_at = AtomicU64::new(deadlines.idle_at.0);
            self.deadlines
                .insert(node, SharedDeadlines { expires_at: deadlines.expires_at, idle_at });
        }
    }

    pub(super) fn deadlines(&self, node: NodeId) -> SavedDeadlines {
        self.deadlines.get(&node).map_or(SavedDeadlines::NEVER, SharedDeadlines::get)
    }

    /// Whether the entry is alive. If it is and this is a use, its idle deadline is put off.
    pub(super) fn access(&self, node: NodeId, access: Access) -> bool {
        let Some(deadlines) = self.deadlines.get(&node) else { return true };
        let limits = &self.rules.limits;
        let now = limits.time.now_against(deadlines.get().earliest(), limits.time.estimate());
        let idle_at = match access {
            Access::Use => now.plus(Span::new(limits.time_to_idle)),
            Access::Cold | Access::Peek => now.as_deadline(),
        };
        deadlines.extend_if_alive(now, idle_at)
    }

    pub(super) fn count_expired(&self) -> usize {
        self.deadlines.keys().filter(|node| !self.access(**node, Access::Peek)).count()
    }
}

/// The deadlines of one entry, which all its readers share.
struct SharedDeadlines {
    expires_at: Deadline,
    /// Whoever sees either deadline pass sets this to [`Deadline::PASSED`], which nothing changes. So a late reader or
    /// a clock that steps back cannot revive the entry. It guards no other data, so its accesses are relaxed.
    idle_at: AtomicU64,
}

impl SharedDeadlines {
    fn get(&self) -> SavedDeadlines {
        SavedDeadlines {
            expires_at: self.expires_at,
            idle_at: Deadline(self.idle_at.load(Relaxed)),
        }
    }

    /// Returns whether the entry is alive at `now`, and if so puts off its idle deadline to at least `idle_at`.
    fn extend_if_alive(&self, now: Moment, idle_at: Deadline) -> bool {
        let is_alive = |old| !self.expires_at.min(Deadline(old)).has_passed(now);
        let change = |old: u64| {
            let new = if is_alive(old) { old.max(idle_at.0) } else { Deadline::PASSED.0 };
            (new != old).then_some(new)
        };
        let (Ok(old) | Err(old)) = self.idle_at.fetch_update(Relaxed, Relaxed, change);
        is_alive(old)
    }
}
