//! Storing responses and looking them up.

use std::collections::HashSet;
use std::hash::RandomState;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderName;
use http::request::Parts;

use super::index::{Listing, PurgeIndex, SharedKey};
use super::purge::Purge;
use crate::http::config::Config;
use crate::http::head::Head;
use crate::http::key::Key;
use crate::http::request::CacheRequest;
use crate::http::stats::Counters;
use crate::http::status::is_temporary;
use crate::{Cache, Computed, Op};

/// The most responses under one key. The oldest makes way.
const MAX_VARIANTS: usize = 16;
/// What a response is charged beyond its head and body.
const OVERHEAD: u64 = 512;

#[derive(Clone)]
pub(in crate::http) struct Stored {
    pub(in crate::http) head: Arc<Head>,
    pub(in crate::http) body: Bytes,
}

#[derive(Clone)]
struct Variant {
    response: Stored,
    listing: Arc<Listing>,
}

fn weight(key: &[u8], variants: &[Variant]) -> u64 {
    let weigh = |Variant { response, listing }: &Variant| {
        OVERHEAD + response.head.weight() + response.body.len() as u64 + listing.weight()
    };
    key.len() as u64 + variants.iter().map(weigh).sum::<u64>()
}

/// What there is for a request.
pub(in crate::http) enum Selection {
    Found(Stored),
    /// A response that the request's credentials keep it from using.
    Withheld(Arc<Head>),
    /// Responses for other requests, which vary by these fields.
    Others(Vec<HeaderName>),
    Nothing,
}

pub(in crate::http) struct ResponseStore {
    /// Newest first. Strangers choose the keys, so they are hashed with SipHash.
    cache: Cache<Key, Vec<Variant>, RandomState>,
    index: Arc<PurgeIndex>,
    counters: Arc<Counters>,
    stale_if_unreachable: Duration,
}

impl ResponseStore {
    pub(super) fn new(config: &Config, counters: Arc<Counters>, index: Arc<PurgeIndex>) -> Self {
        let time = config.time.clone();
        let stale_if_unreachable = config.stale_if_unreachable;
        let keep_for = move |_: &Key, variants: &Vec<Variant>| {
            let now = time.now();
            let heads = variants.iter().map(|variant| &variant.response.head);
            heads.map(|head| head.worth_keeping_for(now, stale_if_unreachable)).max()
        };
        let for_listener = Arc::clone(&counters);
        let builder = Cache::builder()
            .max_capacity(config.max_bytes)
            .weigher(|key: &Key, variants: &Vec<Variant>| weight(key, variants))
            .expire_after(keep_for)
            .on_removal(move |key, variants, _| {
                for_listener.add_bytes(-(weight(key, variants) as f64))
            })
            .hasher(RandomState::new());
        #[cfg(feature = "memory")]
        let builder = match &config.memory {
            Some(share) => builder.name(&config.name).within(share.clone()),
            None => builder,
        };
        let cache = config.with_clock(builder).build();
        Self { cache, index, counters, stale_if_unreachable }
    }

    pub(in crate::http) fn capacity(&self) -> u64 {
        self.cache.capacity().unwrap_or(u64::MAX)
    }

    /// How many keys have responses, and what those weigh.
    pub(in crate::http) fn size(&self) -> (usize, u64) {
        (self.cache.len(), self.cache.weight())
    }

    pub(in crate::http) fn look_up(&self, key: &[u8], request: &CacheRequest) -> Selection {
        let Some(variants) = self.cache.get_ref(key) else { return Selection::Nothing };
        let mut withheld = None;
        for Variant { response, .. } in variants.iter() {
            if response.head.selector.matches(&request.parts) {
                if response.head.is_open_to(request) {
                    return Selection::Found(response.clone());
                }
                withheld = withheld.or(Some(&response.head));
            }
        }
        match (withheld, variants.first()) {
            (Some(head), _) => Selection::Withheld(Arc::clone(head)),
            (None, Some(newest)) => Selection::Others(newest.response.head.selector.names()),
            (None, None) => Selection::Nothing,
        }
    }

    /// Gives a key the variants that `change` makes of those it has, unless that is `None`. Returns whether it did.
    fn update(&self, key: &[u8], change: impl Fn(&[Variant]) -> Option<Vec<Variant>>) -> bool {
        let mut new_weight = 0;
        let computed =
            self.cache.compute(key.to_vec(), |old| match change(old.map_or(&[], Vec::as_slice)) {
                None => Op::Keep,
                Some(variants) if variants.is_empty() => Op::Remove,
                Some(variants) => {
                    new_weight = weight(key, &variants);
                    Op::Insert(variants)
                }
            });
        if matches!(computed, Computed::Inserted(inserted) if inserted.is_stored()) {
            self.counters.add_bytes(new_weight as f64);
        }
        computed != Computed::Unchanged
    }

    /// Puts `new` in place of the responses that `request` selects, unless one of those is newer, or may still be served
    /// and `new` only says "not now". If it is a `validated` response with a new head, the old one must still be here: its groups may have been purged.
    pub(super) fn insert(
        &self,
        key: &[u8],
        request: &Parts,
        new: &Stored,
        validated: Option<&Stored>,
    ) {
        let listing = self.index.list(key, &new.head.resource, &new.head.groups);
        let variant = Variant { response: new.clone(), listing: Arc::new(listing) };
        self.update(key, |old| {
            let is_replaced = |Variant { response, .. }: &&Variant| {
                response.head.selector.matches(request)
                    && (response.head.selector.is_head_only || !new.head.selector.is_head_only)
            };
            let (replaced, others): (Vec<_>, Vec<_>) = old.iter().partition(is_replaced);
            let is_newer =
                |old: &&Variant| old.response.head.timing.asked_at > new.head.timing.asked_at;
            let is_gone = |stored: &Stored| {
                !old.iter().any(|old| Arc::ptr_eq(&old.response.head, &stored.head))
            };
            let is_better = |Variant { response, .. }: &&Variant| {
                is_temporary(new.head.status)
                    && !is_temporary(response.head.status)
                    && response
                        .head
                        .may_be_served(new.head.timing.answered_at, self.stale_if_unreachable)
            };
            if replaced.iter().any(|old| is_newer(old) || is_better(old))
                || validated.is_some_and(is_gone)
            {
                return None;
            }
            let mut variants =
                Vec::from_iter([&variant].into_iter().chain(others).take(MAX_VARIANTS).cloned());
            while variants.len() > 1 && weight(key, &variants) > self.capacity() {
                variants.pop();
            }
            Some(variants)
        });
    }

    /// Removes those of a key's responses that `goes` picks, and returns whether there were any.
    fn remove_where(&self, key: &[u8], goes: impl Fn(&Arc<Head>) -> bool) -> bool {
        self.update(key, |old| {
            let kept = Vec::from_iter(old.iter().filter(|old| !goes(&old.response.head)).cloned());
            (kept.len() < old.len()).then_some(kept)
        })
    }

    /// Removes one response, which the service has moved on from.
    pub(in crate::http) fn discard(&self, key: &[u8], outdated: &Stored) {
        self.remove_where(key, |head| Arc::ptr_eq(head, &outdated.head));
    }

    /// Removes what `purge` covers under these keys, and returns how many of them lost a response.
    pub(super) fn purge_among(&self, keys: &HashSet<SharedKey>, purge: &Purge) -> usize {
        let mut count = 0;
        for key in keys {
            count += usize::from(self.remove_where(key, |head| purge.covers(key, head)));
        }
        count
    }

    /// Removes everything, and returns how many keys there were.
    pub(super) fn clear(&self) -> usize {
        let count = self.cache.len();
        self.cache.clear();
        count
    }
}

impl Drop for ResponseStore {
    fn drop(&mut self) {
        self.counters.add_bytes(-(self.cache.weight() as f64));
    }
}
