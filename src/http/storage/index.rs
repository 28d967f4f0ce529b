//! Finding the keys that a purge covers, so that it does not scan the cache.
//!
//! One URI has a key for each site, scheme and spelling. So each stored response, and each call that is under way,
//! lists its key under every *label* by which a purge can name it. Labels are kept in order, so that those which start
//! with a prefix are neighbours.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard};

use super::purge::{Purge, Sites};
use crate::http::config::Config;
use crate::http::fields::GroupName;
use crate::http::key;
use crate::http::resource::{Resource, Site};
use crate::http::spelling::{Host, normal_form};
use crate::sys::sync::lock;

/// Roughly what it costs to list a key under a label, beyond the label's text.
const LABEL_OVERHEAD: usize = 160;
/// A key's labels are all in one shard, and a purge looks in each.
const SHARD_COUNT: usize = 16;

pub(super) type SharedKey = Arc<[u8]>;

/// What a label's text is.
#[derive(Clone, Copy, Hash)]
enum Kind {
    Target,
    Key,
    Group,
}

/// The sites for which a label holds.
#[derive(Clone, Copy, Hash)]
enum Scope<'a> {
    All,
    /// The site that has only this name.
    Direct(&'a Host),
    /// The sites that have this name among others.
    Forwarded(&'a Host),
}

impl<'a> Scope<'a> {
    fn of_site(site: &'a Site) -> Vec<Self> {
        if site.forwarded.is_empty() {
            vec![Self::All, Self::Direct(&site.host)]
        } else {
            [Self::All].into_iter().chain(site.names().map(Self::Forwarded)).collect()
        }
    }

    fn of_purge(sites: &'a Sites) -> Vec<Self> {
        match sites {
            Sites::All => vec![Self::All],
            Sites::Direct(host) => vec![Self::Direct(host)],
            Sites::Named(host) => vec![Self::Direct(host), Self::Forwarded(host)],
        }
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Label {
    /// The hash of its kind and scope. A collision only adds a key to look at.
    space: u64,
    text: Arc<str>,
}

/// How many listings each key has under each label.
type Shard = BTreeMap<(Label, SharedKey), usize>;

pub(super) struct PurgeIndex {
    shards: [Mutex<Shard>; SHARD_COUNT],
    hasher: RandomState,
    has_key_function: bool,
}

/// Keeps a key listed under some labels, until this is dropped with its response or call.
pub(super) struct Listing {
    index: Arc<PurgeIndex>,
    key: SharedKey,
    labels: Vec<Label>,
}

impl PurgeIndex {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            shards: Default::default(),
            hasher: RandomState::new(),
            has_key_function: config.key.is_some(),
        }
    }

    fn lock_shard(&self, key: &[u8]) -> MutexGuard<'_, Shard> {
        lock(&self.shards[self.hasher.hash_one(key) as usize % SHARD_COUNT])
    }

    fn labels(&self, kind: Kind, scopes: &[Scope<'_>], text: &str) -> Vec<Label> {
        let text = Arc::<str>::from(text);
        let label =
            |scope| Label { space: self.hasher.hash_one((kind, scope)), text: text.clone() };
        scopes.iter().map(label).collect()
    }

    pub(super) fn list(
        self: &Arc<Self>,
        key: &[u8],
        Resource { site, target }: &Resource,
        groups: &[GroupName],
    ) -> Listing {
        let scopes = Scope::of_site(site);
        let mut labels = self.labels(Kind::Target, &scopes, &target.normal);
        if target.spelled != target.normal {
            labels.extend(self.labels(Kind::Target, &scopes, &target.spelled));
        }
        if self.has_key_function {
            labels.extend(self.labels(Kind::Key, &[Scope::All], &normal_form(key::name_in(key))));
        }
        for name in groups {
            labels.extend(self.labels(Kind::Group, &scopes, name));
        }

        let key = SharedKey::from(key);
        let mut shard = self.lock_shard(&key);
        for label in &labels {
            *shard.entry((label.clone(), Arc::clone(&key))).or_default() += 1;
        }
        Listing { index: Arc::clone(self), key, labels }
    }

    /// The keys that `purge` may cover. None is listed for a purge of everything.
    pub(super) fn keys_for(&self, purge: &Purge) -> HashSet<SharedKey> {
        let on = |kind, sites, text| self.labels(kind, &Scope::of_purge(sites), text);
        let is_equal = |text: &str, wanted: &str| text == wanted;
        match purge {
            Purge::Uri(sites, target) => {
                self.keys_from(on(Kind::Target, sites, &target.normal), is_equal)
            }
            Purge::Key(key) => {
                self.keys_from(on(Kind::Key, &Sites::All, &normal_form(key)), is_equal)
            }
            Purge::Group(sites, name) => self.keys_from(on(Kind::Group, sites, name), is_equal),
            Purge::Prefix(sites, prefix) => {
                let mut labels = on(Kind::Target, sites, &prefix.normal);
                if prefix.spelled != prefix.normal {
                    labels.extend(on(Kind::Target, sites, &prefix.spelled));
                }
                self.keys_from(labels, |text, prefix| text.starts_with(prefix))
            }
            Purge::All => HashSet::new(),
        }
    }

    /// The keys under each of these labels, and under those that follow it for as long as their text `matches` its own.
    fn keys_from(&self, firsts: Vec<Label>, matches: fn(&str, &str) -> bool) -> HashSet<SharedKey> {
        let mut found = HashSet::new();
        for first in firsts {
            let start = (first.clone(), SharedKey::default());
            for shard in &self.shards {
                for ((label, key), _) in lock(shard).range(&start..) {
                    if label.space != first.space || !matches(&label.text, &first.text) {
                        break;
                    }
                    found.insert(Arc::clone(key));
                }
            }
        }
        found
    }
}

impl Listing {
    /// Roughly the memory that it takes. A text is shared by at least two labels, unless it is a key's.
    pub(super) fn weight(&self) -> u64 {
        let labels = self.labels.iter().map(|label| LABEL_OVERHEAD + label.text.len() / 2);
        (self.key.len() + labels.sum::<usize>()) as u64
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let mut shard = self.index.lock_shard(&self.key);
        for label in self.labels.drain(..) {
            let Entry::Occupied(mut count) = shard.entry((label, Arc::clone(&self.key))) else {
                unreachable!("this listing is counted")
            };
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

#[cfg(all(test, not(loom), not(secondhand_steps)))]
mod tests {
    use http::Request;

    use super::*;
    use crate::http::spelling::Target;

    /// A purge looks only at the keys that it is given here.
    #[test]
    fn a_purge_is_given_only_the_keys_that_it_covers_however_many_there_are() {
        for hosts in [100, 1_000] {
            let index = Arc::new(PurgeIndex {
                shards: Default::default(),
                hasher: RandomState::new(),
                has_key_function: false,
            });
            let mut listings = Vec::new();
            for (host, page) in (0..hosts).flat_map(|host| (0..10).map(move |page| (host, page))) {
                let uri = format!("http://host{host}/%7Eann/{host}/{page}");
                let request = Request::get(&uri).body(()).unwrap().into_parts().0;
                listings.push(index.list(
                    uri.as_bytes(),
                    &Resource::of(&request),
                    &["prices".into()],
                ));
            }
            let host = || Sites::Named(Host::new(b"host7"));
            for (purge, count) in [
                (Purge::Group(host(), "prices".into()), 10),
                (Purge::Group(Sites::All, "price".into()), 0),
                (Purge::Prefix(host(), Target::new("")), 10),
                (Purge::Prefix(host(), Target::new("/%7")), 10),
                (Purge::Prefix(Sites::All, Target::new("/~ann/7/")), 10),
                (Purge::Uri(Sites::All, Target::new("/~ann/7/3")), 1),
            ] {
                assert_eq!(index.keys_for(&purge).len(), count, "{purge:?}");
            }
            drop(listings);
            assert!(index.shards.iter().all(|shard| lock(shard).is_empty()));
        }
    }
}
