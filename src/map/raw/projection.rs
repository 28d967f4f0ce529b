//! A guard, narrowed to a part of its value.
//!
//! Invariant: the part is valid for as long as the guard lives. A function that picks a part accepts
//! a borrow of any lifetime, but only up to that of its types, so it may return a reference to
//! anything that lives as long as those. Hence the type of every part must outlive `'m`. Otherwise a
//! guard could be narrowed to a `&'short U` and then to the `U`, whose type has lost `'short`.

use std::marker::PhantomData;
use std::ptr::NonNull;

use super::{Exclusive, Shared};

pub(in crate::map) struct Projection<'m, K, V, T: ?Sized> {
    guard: Shared<'m, K, V>,
    /// Borrowed from the value, which stays where it is while `guard` lives, or from something that
    /// outlives `'m`.
    part: NonNull<T>,
    /// Requires `T: 'm`.
    borrow: PhantomData<&'m T>,
}

// SAFETY: it is a guard and a `&T`.
unsafe impl<K: Sync, V: Sync, T: Sync + ?Sized> Send for Projection<'_, K, V, T> {}
// SAFETY: as above.
unsafe impl<K: Sync, V: Sync, T: Sync + ?Sized> Sync for Projection<'_, K, V, T> {}

impl<'m, K, V> Projection<'m, K, V, V> {
    pub(in crate::map) fn whole(guard: Shared<'m, K, V>) -> Self {
        Self { part: guard.pair().1.into(), guard, borrow: PhantomData }
    }

    pub(in crate::map) fn into_guard(self) -> Shared<'m, K, V> {
        self.guard
    }
}

impl<'m, K, V, T: ?Sized> Projection<'m, K, V, T> {
    pub(in crate::map) fn pair(&self) -> (&K, &T) {
        // SAFETY: the part is valid while the guard lives, and the guard keeps the value from changing.
        (self.guard.pair().0, unsafe { self.part.as_ref() })
    }

    pub(in crate::map) fn narrow<U: ?Sized>(
        self,
        pick: impl FnOnce(&T) -> Option<&U>,
    ) -> Result<Projection<'m, K, V, U>, Self> {
        match pick(self.pair().1).map(NonNull::from) {
            Some(part) => Ok(Projection { guard: self.guard, part, borrow: PhantomData }),
            None => Err(self),
        }
    }
}

pub(in crate::map) struct ProjectionMut<'m, K, V, T: ?Sized> {
    /// Its value is not touched until `part` is done with.
    guard: Exclusive<'m, K, V>,
    part: NonNull<T>,
    /// Requires `T: 'm`, and makes the projection invariant in `T`.
    borrow: PhantomData<&'m mut T>,
}

// SAFETY: it is a guard and a `&mut T`.
unsafe impl<K: Send + Sync, V: Send + Sync, T: Send + ?Sized> Send for ProjectionMut<'_, K, V, T> {}
// SAFETY: as above.
unsafe impl<K: Sync, V: Sync, T: Sync + ?Sized> Sync for ProjectionMut<'_, K, V, T> {}

impl<'m, K, V> ProjectionMut<'m, K, V, V> {
    pub(in crate::map) fn whole(mut guard: Exclusive<'m, K, V>) -> Self {
        Self { part: guard.pair_mut().1.into(), guard, borrow: PhantomData }
    }

    pub(in crate::map) fn into_guard(self) -> Exclusive<'m, K, V> {
        self.guard
    }
}

impl<'m, K, V, T: ?Sized> ProjectionMut<'m, K, V, T> {
    pub(in crate::map) fn pair(&self) -> (&K, &T) {
        // SAFETY: the part is valid while the guard lives, and the guard keeps others from the value.
        (self.guard.key(), unsafe { self.part.as_ref() })
    }

    pub(in crate::map) fn pair_mut(&mut self) -> (&K, &mut T) {
        // SAFETY: as above, and `&mut self` shows that the part has no other borrow.
        (self.guard.key(), unsafe { self.part.as_mut() })
    }

    pub(in crate::map) fn narrow<U: ?Sized>(
        mut self,
        pick: impl FnOnce(&mut T) -> Option<&mut U>,
    ) -> Result<ProjectionMut<'m, K, V, U>, Self> {
        match pick(self.pair_mut().1).map(NonNull::from) {
            Some(part) => Ok(ProjectionMut { guard: self.guard, part, borrow: PhantomData }),
            None => Err(self),
        }
    }
}
