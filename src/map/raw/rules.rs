//! The capacity, expiry and listener of a managed map.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::Policy;
use crate::engine::RawSettings;
use crate::engine::Sweeper;
use crate::outcome::RemovalCause;
use crate::sys::runtime::RuntimeContext;
use crate::sys::time::{Span, TimeSource};

type Rule<K, V, R> = Option<Arc<dyn Fn(&K, &V) -> R + Send + Sync>>;
type Listener<K, V> = Option<Arc<dyn Fn(&K, &V, RemovalCause) + Send + Sync>>;

/// What a managed map was built with. A clone of the map shares these.
pub(in crate::map) struct Rules<K, V> {
    pub(in crate::map) limits: Limits,
    pub(in crate::map) weigher: Rule<K, V, u64>,
    pub(in crate::map) expiry: Rule<K, V, Option<Duration>>,
    pub(in crate::map) listener: Listener<K, V>,
    pub(in crate::map) sweeper: Sweeper,
}

#[derive(Clone, Default)]
pub(in crate::map) struct Limits {
    pub(in crate::map) capacity: Option<u64>,
    pub(in crate::map) max_entry_weight: Option<u64>,
    pub(in crate::map) initial_entries: usize,
    pub(in crate::map) time_to_live: Option<Duration>,
    pub(in crate::map) time_to_idle: Option<Duration>,
    pub(in crate::map) time: TimeSource,
    pub(in crate::map) policy: Policy,
    pub(in crate::map) runtime: RuntimeContext,
}

impl<K, V> Clone for Rules<K, V> {
    fn clone(&self) -> Self {
        Self {
            limits: self.limits.clone(),
            weigher: self.weigher.clone(),
            expiry: self.expiry.clone(),
            listener: self.listener.clone(),
            sweeper: self.sweeper,
        }
    }
}

impl<K, V> Rules<K, V> {
    pub(super) fn settings(&self) -> RawSettings {
        let Limits {
            capacity,
            max_entry_weight,
            initial_entries,
            time_to_live,
            time_to_idle,
            time,
            policy,
            runtime,
        } = self.limits.clone();
        let time_to_live = Span::new(time_to_live);
        let time_to_idle = Span::new(time_to_idle);
        RawSettings {
            capacity,
            max_entry_weight,
            initial_entries,
            policy,
            runtime,
            time,
            time_to_live,
            time_to_idle,
            is_weighted: self.weigher.is_some(),
            ..RawSettings::default()
        }
    }
}
