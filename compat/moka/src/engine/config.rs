//! What a builder collects, and making an engine from that.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::cache::{Engine, Rules};
use super::expiry::{OwnExpiry, Stored};
use super::key::Key;
use super::notifier::{Listener, Notifier};
use super::weight;
use crate::policy::{EvictionPolicy, Expiry, Policy};

/// moka refuses a longer time to live or to idle.
const LONGEST_LIFE: Duration = Duration::from_secs(1_000 * 365 * 24 * 60 * 60);

pub(super) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u32 + Send + Sync>;

pub(crate) struct Config<K, V> {
    pub(crate) name: Option<String>,
    pub(crate) policy: Policy,
    pub(crate) initial_capacity: usize,
    pub(crate) eviction_policy: EvictionPolicy,
    pub(crate) weigher: Option<Weigher<K, V>>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) expiry: Option<Box<dyn Expiry<K, V> + Send + Sync>>,
    pub(crate) supports_predicates: bool,
}

impl<K, V> Default for Config<K, V> {
    fn default() -> Self {
        Self {
            name: None,
            policy: Policy {
                max_capacity: None,
                num_segments: 1,
                time_to_live: None,
                time_to_idle: None,
            },
            initial_capacity: 0,
            eviction_policy: EvictionPolicy::default(),
            weigher: None,
            listener: None,
            expiry: None,
            supports_predicates: false,
        }
    }
}

impl<K: Send + Sync + 'static, V: Clone + Send + Sync + 'static> Config<K, V> {
    pub(crate) fn build<S>(mut self, hasher: S) -> Engine<K, V, S> {
        if self.policy.max_capacity == Some(0) {
            // Such a cache is switched off: it stores nothing, and calls none of these.
            (self.weigher, self.listener, self.expiry) = (None, None, None);
        }
        let Self { name, policy, weigher, expiry, supports_predicates, .. } = self;
        let mut builder = secondhand::Cache::<Key<K>, Stored<V>>::builder()
            .initial_capacity(self.initial_capacity)
            .policy(self.eviction_policy.0)
            .hasher(hasher);
        if let Some(name) = &name {
            builder = builder.name(name);
        }
        if let Some(capacity) = policy.max_capacity {
            let is_weighted = weigher.is_some();
            builder = builder.max_capacity(if is_weighted {
                weight::scale_capacity(capacity)
            } else {
                capacity
            });
        }
        if weigher.is_some() {
            // Each write brings its own weight. This says that the capacity is no count of entries.
            builder = builder.weigher(|_, _| 1);
        }
        if let Some(life) = policy.time_to_live {
            assert!(life <= LONGEST_LIFE, "time_to_live is longer than 1000 years");
            builder = builder.time_to_live(life);
        }
        if let Some(life) = policy.time_to_idle {
            assert!(life <= LONGEST_LIFE, "time_to_idle is longer than 1000 years");
            builder = builder.time_to_idle(life);
        }
        if expiry.is_some() {
            let policy = policy.clone();
            builder = builder.expire_after(move |_, stored| {
                stored.times.as_ref()?.time_to_live(&policy, Duration::ZERO)
            });
        }
        let notifier = self.listener.map(|listener| Arc::new(Notifier::new(listener, name)));
        if let Some(notifier) = notifier.clone() {
            builder = builder.on_removal(move |key, stored, cause| {
                notifier.notify(&key.0, &stored.value, translate(cause));
            });
        }
        let rules = Rules {
            policy,
            weigher,
            expiry: expiry.map(OwnExpiry),
            notifier,
            supports_predicates,
            replacements: OnceLock::new(),
        };
        Engine { cache: builder.build(), rules: Arc::new(rules) }
    }
}

fn translate(cause: secondhand::RemovalCause) -> crate::notification::RemovalCause {
    use crate::notification::RemovalCause::{Expired, Explicit, Replaced, Size};
    match cause {
        secondhand::RemovalCause::Expired => Expired,
        secondhand::RemovalCause::Evicted => Size,
        secondhand::RemovalCause::Replaced => Replaced,
        _ => Explicit,
    }
}
