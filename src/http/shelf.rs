//! Storing responses and looking them up.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use http::request::Parts;

use super::ask::Ask;
use super::config::Config;
use super::fields;
use super::key::Key;
use super::shared::{Shelf, Stored, Traffic};
use super::stats::{Counters, Stats};
use crate::expiry::TimeSource;
use crate::{Cache, Op};

/// The most responses under one key. The oldest makes way.
pub(super) const MAX_VARIANTS: usize = 16;
/// What a response is charged beyond its fields and body.
const OVERHEAD: u64 = 512;
/// How many keys are remembered as not worth waiting on, and for how long.
const UNSHARED_KEYS: u64 = 16_384;
const UNSHARED_FOR: Duration = Duration::from_secs(120);

impl Stored {
    fn weight(&self) -> u64 {
        OVERHEAD
            + fields::weight(&self.head.headers)
            + self.head.selector.weight()
            + self.body.len() as u64
    }
}

fn weight(key: &[u8], variants: &[Stored]) -> u64 {
    key.len() as u64 + variants.iter().map(Stored::weight).sum::<u64>()
}

/// What there is for a request.
pub(super) enum Lookup {
    Found(Stored),
    /// Responses for other requests, which vary by these fields.
    Others(Vec<HeaderName>),
    Nothing,
}

impl Shelf {
    pub(super) fn new(config: Config) -> Self {
        let rules = config.clone();
        let keep_for = move |_: &Key, variants: &Vec<Stored>| {
            let now = rules.time.now();
            variants.iter().map(|stored| stored.head.worth_keeping_for(now, &rules)).max()
        };
        let mut responses = Cache::builder()
            .max_capacity(config.max_bytes)
            .weigher(|key: &Key, variants: &Vec<Stored>| weight(key, variants))
            .expire_after(keep_for)
            .hasher(RandomState::new());
        let mut unshared = Cache::builder().max_capacity(UNSHARED_KEYS).time_to_live(UNSHARED_FOR);
        if let TimeSource::Custom(clock) = &config.time {
            (responses, unshared) =
                (responses.clock(Arc::clone(clock)), unshared.clock(Arc::clone(clock)));
        }
        Self {
            config,
            counters: Counters::new(),
            traffic: Traffic::default(),
            responses: responses.build(),
            unshared: unshared.build(),
            hasher: RandomState::new(),
        }
    }

    /// The largest body that can be stored.
    pub(super) fn max_body(&self) -> u64 {
        self.config.max_body.min(self.config.max_bytes)
    }

    pub(super) fn look_up(&self, key: &[u8], ask: &Ask) -> Lookup {
        let Some(variants) = self.responses.get_ref(key) else { return Lookup::Nothing };
        match variants.iter().find(|stored| stored.head.is_for(ask)) {
            Some(stored) => Lookup::Found(stored.clone()),
            None => Lookup::Others(
                variants.first().map(|stored| stored.head.selector.names()).unwrap_or_default(),
            ),
        }
    }

    /// Puts `new` in place of the responses that `request` selects, unless one of those is newer.
    pub(super) fn store(&self, key: &[u8], request: &Parts, new: &Stored) {
        self.responses.compute(key.to_vec(), |variants| {
            let (selected, others): (Vec<_>, Vec<_>) =
                variants.into_iter().flatten().partition(|old| old.head.selector.matches(request));
            if selected.iter().any(|old| old.head.timing.asked_at > new.head.timing.asked_at) {
                return Op::Keep;
            }
            let mut variants =
                Vec::from_iter([new].into_iter().chain(others).take(MAX_VARIANTS).cloned());
            while variants.len() > 1 && weight(key, &variants) > self.config.max_bytes {
                variants.pop();
            }
            Op::Insert(variants)
        });
    }

    /// Removes one response, which the service has moved on from.
    pub(super) fn discard(&self, key: &[u8], outdated: &Stored) {
        self.responses.compute(key.to_vec(), |variants| {
            let kept = variants
                .into_iter()
                .flatten()
                .filter(|stored| !Arc::ptr_eq(&stored.head, &outdated.head));
            Some(Vec::from_iter(kept.cloned()))
                .filter(|kept| !kept.is_empty())
                .map_or(Op::Remove, Op::Insert)
        });
    }

    /// Whether the last response for this key could be shared, as far as is known.
    pub(super) fn is_worth_waiting_on(&self, key: &[u8], is_personal: bool) -> bool {
        self.unshared.get(&self.hasher.hash_one((key, is_personal))).is_none()
    }

    pub(super) fn note_sharing(&self, key: &[u8], is_personal: bool, was_shareable: bool) {
        let hash = self.hasher.hash_one((key, is_personal));
        if was_shareable {
            self.unshared.invalidate(&hash);
        } else {
            self.unshared.insert(hash, ());
        }
    }

    pub(super) fn stats(&self) -> Stats {
        self.counters.sum(self.responses.len(), self.responses.weight())
    }
}
