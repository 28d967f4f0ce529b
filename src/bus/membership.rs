//! Putting a cache on a bus.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::Bus;
use super::codec::{Codec, Unsendable};
use super::link::Link;
use super::outlet::Outlet;
use super::queue::Sender;
use super::rebuild::HashInput;
use super::registry::{Member, Target};
use crate::cache::{Builder, Cache, Change, Publication, Publisher, WeakCache};
use crate::engine::Purpose;
use crate::loading_cache::{LoadingBuilder, LoadingCache};
use crate::outcome::RemovalCause;
use crate::sys::callback::{self, catch_panic};
use crate::sys::hash::KeyHash;
use crate::sys::memory::delay_forks;
use crate::tags::Tag;

impl<K, V, S> Builder<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Builds a cache that keeps in step with every cache of its [`name`](Self::name) on the bus's broker. Needs the
    /// feature `bus`.
    ///
    /// A write, a removal or a `clear` through any handle makes those peers drop their copies. Loads and refreshes do
    /// not, and neither does anything that is done through [`Cache::local`].
    ///
    /// Nothing is published for a permit, a restore, a pin, a time to live other than zero, `evict` or a change of
    /// capacity. Nor is what a listener does while it handles a peer's change. A task that it spawns is not known to be
    /// handling one, so give that a local handle.
    ///
    /// `retain` and `invalidate_keys` make the peers clear, since they may hold keys that this cache does not.
    /// `invalidate_tag` makes a peer clear if that has no tags, or is of a release without them.
    ///
    /// A removal sends exactly its key if it is given the key's own type. A borrowed form, such as `str`, is sent
    /// exactly if the cache holds the key or it hashes as its text or fields do. Otherwise the peers clear, and
    /// [`UnsendableKey`](super::ProblemKind::UnsendableKey) is reported.
    ///
    /// # Panics
    ///
    /// If the cache has no name, or as [`build`](Self::build) does.
    #[must_use]
    #[track_caller]
    pub fn build_on(self, bus: &Bus) -> Cache<K, V, S>
    where
        K: Serialize + DeserializeOwned,
    {
        self.build_on_with(bus, Link::new())
    }

    /// As [`build_on`](Self::build_on), with a codec of the user's or more that is published.
    #[must_use]
    #[track_caller]
    pub fn build_on_with(self, bus: &Bus, link: Link<K>) -> Cache<K, V, S> {
        let sender = Sender::new(name_on_bus(self.given_name()).to_owned(), None);
        self.build_as(Arc::new(sender), bus.clone(), link)
    }

    #[track_caller]
    pub(super) fn build_as(
        self,
        sender: Arc<Sender>,
        owner: impl BusOwner,
        link: Link<K>,
    ) -> Cache<K, V, S> {
        let bus = owner.bus();
        let Link { codec, evictions, expiries } = link;
        let outlet = bus.outlet(sender, Arc::clone(&codec));

        let mut builder = self.subscribed_to(Arc::clone(&bus.hub().subscription));
        if evictions || expiries {
            // The source has not changed, so a shared tier's value stays.
            let outlet = Outlet { purges: false, ..outlet.clone() };
            builder = builder.also_on_removal(move |key, _, cause| {
                let is_wanted = (evictions && cause == RemovalCause::Evicted)
                    || (expiries && cause == RemovalCause::Expired);
                if is_wanted && !callback::is_handling_remote() {
                    outlet.publish(key);
                }
            });
        }
        let cache = builder.build();
        let inlet = Inlet { cache: cache.downgrade(), codec };
        bus.hub().registry.join(Member::new(Arc::clone(&outlet.sender), Box::new(inlet)));
        cache.with_membership(Arc::new(Membership { owner, outlet }))
    }
}

#[track_caller]
pub(super) fn name_on_bus(given: Option<&str>) -> &str {
    given.expect(
        "a cache on a bus needs a name, by which its peers know it: call `name` on its builder",
    )
}

/// Keeps a bus running.
pub(super) trait BusOwner: Send + Sync + 'static {
    fn bus(&self) -> &Bus;
}

impl BusOwner for Bus {
    fn bus(&self) -> &Bus {
        self
    }
}

impl<K, V, E, S> LoadingBuilder<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Builds a loading cache that keeps in step with its peers, as [`Builder::build_on`] describes. Needs the feature `bus`.
    #[must_use]
    #[track_caller]
    pub fn build_on(self, bus: &Bus) -> LoadingCache<K, V, E, S>
    where
        K: Serialize + DeserializeOwned,
    {
        self.build_on_with(bus, Link::new())
    }

    /// As [`build_on`](Self::build_on), with a codec of the user's or more that is published.
    #[must_use]
    #[track_caller]
    pub fn build_on_with(self, bus: &Bus, link: Link<K>) -> LoadingCache<K, V, E, S> {
        self.build_with(None, |builder| builder.build_on_with(bus, link))
    }
}

/// The user's handles share this. It keeps the bus running, and the cache on it.
struct Membership<K, O: BusOwner> {
    owner: O,
    outlet: Outlet<K>,
}

impl<K, O: BusOwner> Drop for Membership<K, O> {
    fn drop(&mut self) {
        self.owner.bus().leave(&self.outlet.sender);
    }
}

impl<K: PartialEq, O: BusOwner> Publisher<K> for Membership<K, O> {
    fn has_tier(&self) -> bool {
        self.outlet.sender.purger.is_some()
    }

    fn begin_change(&self, hash: KeyHash) -> Change<'_> {
        let purger = self.outlet.sender.purger.as_ref()?;
        (!self.outlet.hub.is_inherited()).then(|| purger.begin_change(hash))?
    }

    fn publish(&self, key: &K) {
        self.outlet.publish(key);
    }

    fn publish_clear(&self) {
        self.outlet.publish_clear();
    }

    fn publish_tag(&self, tag: Tag) {
        self.outlet.publish_tag(tag);
    }

    fn prepare(&self, hash: KeyHash, key: &K) -> Publication<'_> {
        let change = self.begin_change(hash);
        let encoded = self.outlet.codec.encode(key);
        Box::new(|| {
            self.outlet.send(encoded);
            drop(change);
        })
    }

    fn publish_by_hash(&self, hash: &dyn Fn(&mut dyn Hasher), is_key: &dyn Fn(&K) -> bool) {
        let mut input = HashInput::default();
        hash(&mut input);
        match self.outlet.codec.rebuild(&input, is_key) {
            Some(key) => self.publish(&key),
            None => self.outlet.send(Err(Unsendable::NotRebuilt)),
        }
    }
}

/// One cache's way in from the bus.
struct Inlet<K, V, S> {
    cache: WeakCache<K, V, S>,
    codec: Arc<Codec<K>>,
}

impl<K, V, S> Inlet<K, V, S> {
    /// Runs `work` on the cache, unless that has been dropped. Returns false if `work` does, or panics.
    fn apply(&self, work: impl FnOnce(&Cache<K, V, S>) -> bool) -> bool {
        let (_remote, _no_fork) = (callback::enter_remote(), delay_forks());
        catch_panic(|| self.cache.upgrade().is_none_or(|cache| work(&cache))).unwrap_or(false)
    }
}

impl<K, V, S> Target for Inlet<K, V, S>
where
    K: Hash + Eq + Send + Sync,
    V: Send + Sync,
    S: BuildHasher + Send + Sync,
{
    fn invalidate(&self, key: &RawValue) -> bool {
        self.apply(|cache| {
            let Some(key) = self.codec.decode(key) else { return false };
            cache.remove_here(&key, RemovalCause::Remote, Purpose::Place, |_, _| Some(()));
            true
        })
    }

    fn clear(&self) {
        self.apply(|cache| {
            cache.engine.clear(RemovalCause::Remote);
            true
        });
    }

    fn invalidate_tags(&self, tags: &[Tag]) {
        self.apply(|cache| {
            if cache.engine.has_tags() {
                tags.iter()
                    .for_each(|tag| _ = cache.engine.remove_tagged(*tag, RemovalCause::Remote));
            } else {
                cache.engine.clear(RemovalCause::Remote);
            }
            true
        });
    }

    fn handle_gap(&self) {
        self.apply(|cache| {
            cache.engine.handle_gap();
            true
        });
    }
}
