//! Keys, as they are stored and as callers give them.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use secondhand::Equivalent;

/// A stored key. It is in an `Arc` because listeners and iterators hand out one, and `K` need not be `Clone`.
#[derive(Hash, PartialEq, Eq)]
pub(super) struct Key<K>(pub(super) Arc<K>);

impl<K> Clone for Key<K> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

/// Looks up a [`Key`] by anything that is equivalent to a `K`.
pub(super) struct Query<'q, Q: ?Sized>(pub(super) &'q Q);

impl<Q: Hash + ?Sized> Hash for Query<'_, Q> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl<K, Q: Equivalent<K> + ?Sized> Equivalent<Key<K>> for Query<'_, Q> {
    #[inline]
    fn equivalent(&self, key: &Key<K>) -> bool {
        self.0.equivalent(&key.0)
    }
}

/// A key that a caller gave, which is put in an `Arc` only if it may have to be stored.
pub(crate) trait GivenKey<K> {
    type Borrowed: Hash + Equivalent<K> + ?Sized;

    fn borrow(&self) -> &Self::Borrowed;

    fn into_shared(self) -> Arc<K>;
}

pub(crate) struct Owned<K>(pub(crate) K);

impl<K: Hash + Eq> GivenKey<K> for Owned<K> {
    type Borrowed = K;

    #[inline]
    fn borrow(&self) -> &K {
        &self.0
    }

    fn into_shared(self) -> Arc<K> {
        Arc::new(self.0)
    }
}

pub(crate) struct Borrowed<'q, Q: ?Sized>(pub(crate) &'q Q);

impl<K, Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized> GivenKey<K> for Borrowed<'_, Q> {
    type Borrowed = Q;

    #[inline]
    fn borrow(&self) -> &Q {
        self.0
    }

    fn into_shared(self) -> Arc<K> {
        Arc::new(self.0.to_owned())
    }
}
