//! What a cache needs of a limit on its memory, which depends on all its other settings.

use std::sync::Arc;

use super::Builder;
use crate::engine::{Engine, Settings};

/// Completes the settings, and is told whether the cache refreshes. It returns what must be done once there is an engine.
pub(crate) type PrepareLimit<K, V> =
    Arc<dyn Fn(&mut Settings<K, V>, bool) -> Option<JoinBudget<K, V>> + Send + Sync>;
pub(crate) type JoinBudget<K, V> = Box<dyn FnOnce(&Arc<Engine<K, V>>) -> Box<dyn BudgetPlace>>;

/// A cache's place in a budget, which it leaves when this is dropped.
pub(crate) trait BudgetPlace: Send + Sync {
    /// Sets the most that the budget may give it.
    fn set_ceiling(&self, bytes: u64);
}

impl<K, V, S> Builder<K, V, S> {
    pub(crate) fn limited_by(mut self, prepare: PrepareLimit<K, V>) -> Self {
        self.limit = Some(prepare);
        self
    }
}
