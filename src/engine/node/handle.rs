//! References that keep one node alive, with no guard.
//!
//! Dropping one does not touch the cache, because the compiler lets a `Ref` be dropped after its cache.

use std::marker::PhantomData;
use std::sync::{Arc, Weak};

use super::borrowed::{EntryRef, NodeRef};
use super::layout::{Block, NodeType};
use super::ref_count;
use crate::engine::sweeper::note_last_ref;
use crate::sys::callback;

/// Owns one of a node's counted references.
pub(super) struct Counted {
    pub(super) block: Block,
    pub(super) ty: &'static NodeType,
}

// SAFETY: every handle to one has the bounds of an `Arc` of its key and value.
unsafe impl Send for Counted {}
// SAFETY: as above.
unsafe impl Sync for Counted {}

impl Counted {
    #[inline]
    pub(super) fn try_new<K, V>(entry: EntryRef<'_, K, V>, limit: u16) -> Option<Self> {
        let is_counted = entry.header().refs.try_acquire(limit);
        is_counted.then(|| Self { block: entry.block, ty: NodeType::of::<K, V>() })
    }

    #[inline]
    pub(super) fn node(&self) -> NodeRef<'_> {
        // SAFETY: a reference keeps the memory.
        unsafe { NodeRef::at(self.block.0.cast()) }
    }

    #[cold]
    fn drop_contents(&self) {
        // SAFETY: the count has said that the contents are ours.
        callback::run_for_ref_drop(|| unsafe { self.block.drop_contents(self.ty) });
    }
}

impl Drop for Counted {
    #[inline]
    fn drop(&mut self) {
        let mut was_last = false;
        let drop_contents = || {
            self.drop_contents();
            // A placeholder is small, and its load or update has just requested a sweep.
            was_last = !self.node().is_placeholder();
        };
        if self.node().header().refs.release(drop_contents) {
            // SAFETY: the count has said that the memory is ours alone.
            unsafe { self.block.free(self.ty) }
        } else if was_last {
            note_last_ref();
        }
    }
}

enum Reference {
    Own(Counted),
    /// The node's count is small, so beyond a few thousand, handles share a reference.
    Shared(Arc<Counted>),
}

/// Keeps an entry readable while its cache is borrowed.
///
/// Its destructor does not use that borrow, so it may be dropped after the cache. The cache then drops
/// the key and value itself, and the handle frees only the memory.
pub(crate) struct EntryHandle<'c, K, V> {
    reference: Reference,
    shares: PhantomData<(&'c (), Arc<(K, V)>)>,
}

impl<K, V> EntryHandle<'_, K, V> {
    /// Returns `None` if the node has so many handles that the next must be [shared](SharedHandles).
    ///
    /// # Safety
    ///
    /// The entry's cache is not dropped during the handle's lifetime.
    #[inline]
    pub(crate) unsafe fn try_new(entry: EntryRef<'_, K, V>) -> Option<Self> {
        let counted = Counted::try_new(entry, ref_count::MAX_UNSHARED)?;
        Some(Self { reference: Reference::Own(counted), shares: PhantomData })
    }

    #[inline]
    pub(crate) fn entry(&self) -> EntryRef<'_, K, V> {
        let counted = match &self.reference {
            Reference::Own(counted) => counted,
            Reference::Shared(counted) => counted,
        };
        // SAFETY: the reference keeps the contents alive until the cache is dropped.
        unsafe { counted.node().entry() }
    }
}

/// The references that one shard has taken for handles to share, each with its node's address.
#[derive(Default)]
pub(crate) struct SharedHandles(Vec<(usize, Weak<Counted>)>);

impl SharedHandles {
    /// # Safety
    ///
    /// As for [`EntryHandle::try_new`].
    pub(crate) unsafe fn handle<'c, K, V>(
        &mut self,
        entry: EntryRef<'_, K, V>,
    ) -> EntryHandle<'c, K, V> {
        self.0.retain(|(_, counted)| counted.strong_count() > 0);
        let address = entry.address().addr().get();
        let mut known = self.0.iter().filter(|(other, _)| *other == address);
        let counted = known.find_map(|(_, counted)| counted.upgrade()).unwrap_or_else(|| {
            // Each shard takes one, and shards are opened only as writers collide.
            let counted = Counted::try_new(entry, ref_count::MAX);
            let counted = Arc::new(counted.expect("there are fewer than 12,000 shards"));
            self.0.push((address, Arc::downgrade(&counted)));
            counted
        });
        EntryHandle { reference: Reference::Shared(counted), shares: PhantomData }
    }
}
