//! Turning what a cache has loaded into what Redis stores, and back, by that cache's rules.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::record::{self, Fault, Terms};
use super::request::{Found, Store};
use crate::cache::{Cache, WeakCache};
use crate::options::{Options, WithOptions};
use crate::sys::time::Span;
use crate::tags::{MAX_TAGS, OwnTags, Tag};

/// Redis keeps no value for longer, so that what no cache reads any more does not stay for ever.
const LONGEST_LIFE: Duration = Duration::from_secs(86_400);

pub(super) struct Values<K, V, S> {
    /// It is set once the cache has been built.
    pub(super) cache: OnceLock<WeakCache<K, V, S>>,
    pub(super) max_bytes: usize,
    pub(super) refresh_share: Option<f64>,
}

/// A key, and its JSON.
pub(super) type Named<'k, K> = (&'k K, &'k str);

impl<K, V: Serialize + DeserializeOwned, S> Values<K, V, S> {
    /// Returns `None` for a result that the cache does not keep either.
    pub(super) fn write(
        &self,
        (key, wire_key): Named<'_, K>,
        WithOptions(value, options): &WithOptions<Option<V>>,
        longest_life: Option<Duration>,
    ) -> Result<Option<Store>, Fault> {
        let loaded_at = Instant::now();
        let Some(cache) = self.cache.get().and_then(WeakCache::upgrade) else { return Ok(None) };
        let life = options.ttl.or_else(|| life_by_rules(&cache, key, value));
        let life = life.and_then(|life| cache.engine.with_jitter(Span::new(Some(life))).limit());
        let terms = Terms {
            life: life.into_iter().chain(longest_life).min(),
            is_own_life: options.ttl.is_some(),
            weight: options.weight,
            pinned: options.pinned,
            own_tags: options.tags,
            tags: tags_of(&cache, key, value, options.tags),
        };
        let has_too_many_tags = options.tags.are_too_many()
            || terms.tags.as_ref().is_some_and(|tags| tags.len() > MAX_TAGS);
        if terms.life == Some(Duration::ZERO) || has_too_many_tags {
            return Ok(None);
        }
        let listed =
            |tags: &Vec<Tag>| tags.iter().map(|tag| format!("{:x} ", tag.to_hash())).collect();
        Ok(Some(Store {
            record: record::encode(
                (wire_key, value),
                &terms,
                cache.snapshot_settings(),
                self.max_bytes,
            )?,
            tags: terms.tags.as_ref().map_or_else(|| "*".to_owned(), listed),
            loaded_at,
            // Redis does not see the local reads that would keep a value from being idle.
            life: terms
                .life
                .into_iter()
                .chain(cache.engine.time_to_idle().limit())
                .fold(LONGEST_LIFE, Duration::min),
        }))
    }

    /// Returns `None` for a value that is too old. It was `asked_at` that its age was asked for.
    pub(super) fn read(
        &self,
        (key, wire_key): Named<'_, K>,
        found: &Found,
        asked_at: Instant,
        is_refresh: bool,
    ) -> Result<Option<WithOptions<Option<V>>>, Fault> {
        if found.bytes > self.max_bytes {
            return Err(Fault::Oversized);
        }
        let Some(cache) = self.cache.get().and_then(WeakCache::upgrade) else { return Ok(None) };
        let (value, terms) = record::decode(&found.record, wire_key, cache.snapshot_settings())?;
        let own_tags = if cache.engine.has_tags() { terms.own_tags } else { OwnTags::NONE };
        let is_covered = |ours: Vec<Tag>| match &terms.tags {
            Some(theirs) => ours.iter().all(|tag| theirs.contains(tag)),
            // Its loader might have given it tags here.
            None => value.is_none(),
        };
        if !tags_of(&cache, key, &value, own_tags).is_none_or(is_covered) {
            return Err(Fault::Mismatched(
                "it was stored without a tag that this cache gives it".to_owned(),
            ));
        }
        let our_life = (!terms.is_own_life).then(|| life_by_rules(&cache, key, &value)).flatten();
        let age = found.since_load + asked_at.elapsed();
        // A life from `expire_after` may be what is left until a time in the value, and so counts from now.
        let is_from_now =
            value.is_some() && terms.life.is_some() && our_life != cache.default_ttl();
        let our_life =
            our_life.map(|life| if is_from_now { life.saturating_add(age) } else { life });
        let life = terms.life.into_iter().chain(our_life).min();
        // A value that is nearly due is the one that is being refreshed, whatever the clocks say.
        let usable_share =
            self.refresh_share.filter(|_| is_refresh).map_or(1.0, |left| 0.9 * (1.0 - left));
        if life.is_some_and(|life| age.as_secs_f64() >= life.as_secs_f64() * usable_share) {
            return Ok(None);
        }
        let ttl = life.map(|life| life.saturating_sub(age));
        let options = Options {
            ttl,
            is_ttl_by_rules: !terms.is_own_life,
            weight: terms.weight,
            pinned: terms.pinned,
            tags: own_tags,
            ..Options::new()
        };
        Ok(Some(WithOptions(value, options)))
    }
}

fn life_by_rules<K, V, S>(cache: &Cache<K, V, S>, key: &K, value: &Option<V>) -> Option<Duration> {
    let life = match value {
        Some(value) => cache.engine.ttl_by_rules(key, value),
        None => Some(cache.engine.loads().absence_ttl),
    };
    life.and_then(Span::limit)
}

/// `None` is for a result that the invalidation of any tag must end, since nobody knows which tags it should have.
fn tags_of<K, V, S>(
    cache: &Cache<K, V, S>,
    key: &K,
    value: &Option<V>,
    own: OwnTags,
) -> Option<Vec<Tag>> {
    let by_function = match value {
        _ if !cache.engine.has_tags() => return None,
        Some(value) => cache.engine.tags_by_function(key, value),
        None if own.is_empty() => return None,
        None => Vec::new(),
    };
    Some(own.iter().chain(by_function).collect())
}
