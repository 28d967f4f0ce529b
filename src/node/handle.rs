//! References that keep one node alive, with no guard.

use std::marker::PhantomData;
use std::sync::{Arc, Weak};

use super::layout::Block;
use super::{EntryRef, NodeRef, ref_count};
use crate::reclaim::Domain;

/// Owns one of a node's counted references.
pub(super) struct Counted<K, V>(pub(super) Block<K, V>);

// SAFETY: it shares the key and value, and may drop them, as an `Arc` would.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Counted<K, V> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Counted<K, V> {}

impl<K, V> Counted<K, V> {
    #[inline]
    fn try_new(entry: EntryRef<'_, K, V>, limit: u16) -> Option<Self> {
        entry.header().refs.try_acquire(limit).then(|| Self(entry.block))
    }
}

impl<K, V> Drop for Counted<K, V> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own a reference, and this is its last use.
        unsafe { self.0.release_reference() }
    }
}

enum Reference<K, V> {
    Own(Counted<K, V>),
    /// The node's count is small, so beyond a few thousand, handles share a reference.
    Shared(Arc<Counted<K, V>>),
}

/// Keeps an entry readable while its cache is borrowed.
///
/// Its destructor does not use that borrow, so it may be dropped after the cache. The cache then drops
/// the key and value itself, and the handle frees only the memory.
pub(crate) struct EntryHandle<'c, K, V> {
    reference: Reference<K, V>,
    cache: PhantomData<&'c ()>,
}

impl<'c, K, V> EntryHandle<'c, K, V> {
    /// Returns `None` if the node has so many handles that the next must be [shared](SharedHandles).
    #[inline]
    pub(crate) fn try_new(entry: EntryRef<'_, K, V>, _: &'c Domain) -> Option<Self> {
        let counted = Counted::try_new(entry, ref_count::MAX_UNSHARED)?;
        Some(Self { reference: Reference::Own(counted), cache: PhantomData })
    }

    #[inline]
    pub(crate) fn entry(&self) -> EntryRef<'_, K, V> {
        let block = match &self.reference {
            Reference::Own(counted) => counted.0,
            Reference::Shared(counted) => counted.0,
        };
        // The reference keeps the contents alive until the cache is dropped, and we borrow that.
        EntryRef(NodeRef { block, borrows: PhantomData })
    }
}

/// The references that one shard has taken for handles to share, each with its node's address.
pub(crate) struct SharedHandles<K, V>(Vec<(usize, Weak<Counted<K, V>>)>);

impl<K, V> Default for SharedHandles<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K, V> SharedHandles<K, V> {
    pub(crate) fn handle<'c>(
        &mut self,
        entry: EntryRef<'_, K, V>,
        _: &'c Domain,
    ) -> EntryHandle<'c, K, V> {
        self.0.retain(|(_, counted)| counted.strong_count() > 0);
        let address = entry.block.address().addr().get();
        let mut known = self.0.iter().filter(|(other, _)| *other == address);
        let counted = known.find_map(|(_, counted)| counted.upgrade()).unwrap_or_else(|| {
            // Each shard takes one, and a shard is opened only when all the others are claimed at once.
            let counted = Counted::try_new(entry, ref_count::MAX);
            let counted = Arc::new(counted.expect("there are fewer than 12,000 shards"));
            self.0.push((address, Arc::downgrade(&counted)));
            counted
        });
        EntryHandle { reference: Reference::Shared(counted), cache: PhantomData }
    }
}
