//! Finding the keys that a purge may cover, so that it does not scan the cache.
//!
//! One URI has a key for each site, scheme and spelling. So each stored response, and each call that is under way,
//! lists its key under a tag for every way in which a purge can name it.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::purge::{Purge, Sites};
use crate::http::config::Config;
use crate::http::fields::GroupName;
use crate::http::key;
use crate::http::resource::Resource;
use crate::http::spelling::{Host, normal_form};
use crate::map::Map;

/// Roughly what it costs to list a key under a tag that has no other.
const TAG_OVERHEAD: usize = 224;

pub(super) type SharedKey = Arc<[u8]>;

/// Targets and keys are in their normal form. Only a tag's hash is kept: a collision just adds a key to look at.
#[derive(Hash)]
enum Tag<'a> {
    Target(&'a str),
    /// A target on a site that has only this name.
    Direct(&'a Host, &'a str),
    /// A target on a site that has this name among others.
    Forwarded(&'a Host, &'a str),
    Key(&'a str),
    Group(&'a str),
}

pub(super) struct PurgeIndex {
    /// For each tag, its keys and how many listings each of them has.
    keys: Map<u64, HashMap<SharedKey, usize>>,
    hasher: RandomState,
    has_key_function: bool,
}

/// Keeps a key listed under some tags, until this is dropped with its response or call.
pub(super) struct Listing {
    index: Arc<PurgeIndex>,
    key: SharedKey,
    tags: Vec<u64>,
}

impl PurgeIndex {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            keys: Map::new(),
            hasher: RandomState::new(),
            has_key_function: config.key.is_some(),
        }
    }

    pub(super) fn list(
        self: &Arc<Self>,
        key: &[u8],
        resource: &Resource,
        groups: &[GroupName],
    ) -> Listing {
        let hash = |tag: Tag| self.hasher.hash_one(tag);
        let Resource { site, target } = resource;
        let mut tags = vec![hash(Tag::Target(&target.normal))];
        if site.forwarded.is_empty() {
            tags.push(hash(Tag::Direct(&site.host, &target.normal)));
        } else {
            tags.extend(site.names().map(|host| hash(Tag::Forwarded(host, &target.normal))));
        }
        if self.has_key_function {
            tags.push(hash(Tag::Key(&normal_form(key::name_in(key)))));
        }
        tags.extend(groups.iter().map(|name| hash(Tag::Group(name))));

        let key = SharedKey::from(key);
        for tag in &tags {
            *self.keys.entry(*tag).or_default().entry(Arc::clone(&key)).or_default() += 1;
        }
        Listing { index: Arc::clone(self), key, tags }
    }

    /// The keys that `purge` may cover. No key is listed for a purge that takes a scan.
    pub(super) fn keys_for(&self, purge: &Purge) -> HashSet<SharedKey> {
        match purge {
            Purge::Uri(Sites::All, target) => self.keys_under([Tag::Target(&target.normal)]),
            Purge::Uri(Sites::Direct(host), target) => {
                self.keys_under([Tag::Direct(host, &target.normal)])
            }
            Purge::Uri(Sites::Named(host), target) => self.keys_under([
                Tag::Direct(host, &target.normal),
                Tag::Forwarded(host, &target.normal),
            ]),
            Purge::Key(key) => self.keys_under([Tag::Key(&normal_form(key))]),
            Purge::Group(_, name) => self.keys_under([Tag::Group(name)]),
            Purge::Prefix(..) | Purge::All => HashSet::new(),
        }
    }

    fn keys_under<const N: usize>(&self, tags: [Tag; N]) -> HashSet<SharedKey> {
        let mut found = HashSet::new();
        for tag in tags {
            if let Some(keys) = self.keys.get(&self.hasher.hash_one(tag)) {
                found.extend(keys.keys().cloned());
            }
        }
        found
    }
}

impl Listing {
    /// Roughly the memory that it takes.
    pub(super) fn weight(&self) -> u64 {
        (self.key.len() + TAG_OVERHEAD * self.tags.len()) as u64
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        for tag in &self.tags {
            self.index.keys.remove_if_mut(tag, |_, keys| {
                let count = keys.get_mut(&self.key).expect("this listing is counted");
                *count -= 1;
                if *count == 0 {
                    keys.remove(&self.key);
                }
                if keys.len() < keys.capacity() / 8 {
                    keys.shrink_to_fit();
                }
                keys.is_empty()
            });
        }
    }
}
