//! What a cache needs of the bus that it is on. The methods that write and remove call this.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use equivalent::Equivalent;

use crate::sys::callback;
use crate::sys::hash::KeyHash;
use crate::tags::Tag;

/// One handle's way to the cache's peers.
pub(super) struct Peers<K> {
    /// Present if the cache is on a bus, which it leaves when the last of these is dropped.
    pub(super) membership: Option<Arc<dyn Publisher<K>>>,
    /// Whether the handle came from `Cache::local`.
    pub(super) is_local: bool,
}

impl<K> Peers<K> {
    pub(super) const NONE: Self = Self { membership: None, is_local: false };

    /// Whom to tell of a change that is made on this thread.
    #[inline]
    pub(super) fn publisher(&self) -> Option<&dyn Publisher<K>> {
        let publisher = self.membership.as_deref().filter(|_| cfg!(feature = "bus"))?;
        (!self.is_local && (!callback::is_handling_remote() || publisher.has_tier()))
            .then_some(publisher)
    }
}

impl<K> Clone for Peers<K> {
    fn clone(&self) -> Self {
        Self { membership: self.membership.clone(), is_local: self.is_local }
    }
}

/// A key that has been encoded. Calling this publishes it.
pub(crate) type Publication<'p> = Box<dyn FnOnce() + 'p>;

/// Lasts from before a key is changed here until that has been published.
pub(crate) type Change<'p> = Option<Box<dyn Send + 'p>>;

pub(crate) trait Publisher<K>: Send + Sync {
    /// A shared tier is purged even of what a listener does about a peer's change, which is not published.
    fn has_tier(&self) -> bool;

    /// Keeps a load of the key from being answered by a shared tier, which has yet to hear of the change.
    fn begin_change(&self, hash: KeyHash) -> Change<'_>;

    /// Tells the peers to drop a key.
    fn publish(&self, key: &K);

    /// Tells the peers to drop everything.
    fn publish_clear(&self);

    /// Tells the peers to drop the entries that have a tag.
    fn publish_tag(&self, tag: Tag);

    /// Begins a change and encodes its key, for a caller that gives the key away before it knows whether to publish it.
    fn prepare(&self, hash: KeyHash, key: &K) -> Publication<'_>;

    /// As `publish`, for a key that can only be hashed and compared.
    fn publish_by_hash(&self, hash: &dyn Fn(&mut dyn Hasher), is_key: &dyn Fn(&K) -> bool);
}

impl<K: Eq> dyn Publisher<K> + '_ {
    /// As `publish`, for any borrowed form of a key.
    pub(super) fn publish_borrowed<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) {
        #[cfg(feature = "bus")]
        if let Some(key) = crate::sys::memory::as_own_type::<K, Q>(key) {
            return self.publish(key);
        }
        self.publish_by_hash(&|mut hasher| key.hash(&mut hasher), &|other| key.equivalent(other));
    }
}
