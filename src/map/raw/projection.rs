//! A guard, narrowed to a part of its value.

use std::marker::PhantomData;
use std::ptr::NonNull;

use super::{Exclusive, Shared};

pub(in crate::map) struct Projection<'m, K, V, T: ?Sized> {
    guard: Shared<'m, K, V>,
    /// Borrowed from the value, which stays where it is while `guard` lives.
    part: NonNull<T>,
}

// SAFETY: it is a guard and a `&T`.
unsafe impl<K: Sync, V: Sync, T: Sync + ?Sized> Send for Projection<'_, K, V, T> {}
// SAFETY: as above.
unsafe impl<K: Sync, V: Sync, T: Sync + ?Sized> Sync for Projection<'_, K, V, T> {}

impl<'m, K, V> Projection<'m, K, V, V> {
    pub(in crate::map) fn whole(guard: Shared<'m, K, V>) -> Self {
        Self { part: guard.pair().1.into(), guard }
    }

    pub(in crate::map) fn into_guard(self) -> Shared<'m, K, V> {
        self.guard
    }
}

impl<'m, K, V, T: ?Sized> Projection<'m, K, V, T> {
    pub(in crate::map) fn pair(&self) -> (&K, &T) {
        // SAFETY: the guard keeps the value, and so the part, from changing.
        (self.guard.pair().0, unsafe { self.part.as_ref() })
    }

    pub(in crate::map) fn narrow<U: ?Sized>(
        self,
        pick: impl FnOnce(&T) -> Option<&U>,
    ) -> Result<Projection<'m, K, V, U>, Self> {
        match pick(self.pair().1).map(NonNull::from) {
            Some(part) => Ok(Projection { guard: self.guard, part }),
            None => Err(self),
        }
    }
}

pub(in crate::map) struct ProjectionMut<'m, K, V, T: ?Sized> {
    /// Its value is not touched until `part` is done with.
    guard: Exclusive<'m, K, V>,
    part: NonNull<T>,
    invariant: PhantomData<*mut T>,
}

// SAFETY: it is a guard and a `&mut T`.
unsafe impl<K: Send + Sync, V: Send + Sync, T: Send + ?Sized> Send for ProjectionMut<'_, K, V, T> {}
// SAFETY: as above.
unsafe impl<K: Sync, V: Sync, T: Sync + ?Sized> Sync for ProjectionMut<'_, K, V, T> {}

impl<'m, K, V> ProjectionMut<'m, K, V, V> {
    pub(in crate::map) fn whole(mut guard: Exclusive<'m, K, V>) -> Self {
        Self { part: guard.pair_mut().1.into(), guard, invariant: PhantomData }
    }

    pub(in crate::map) fn into_guard(self) -> Exclusive<'m, K, V> {
        self.guard
    }
}

impl<'m, K, V, T: ?Sized> ProjectionMut<'m, K, V, T> {
    pub(in crate::map) fn pair(&self) -> (&K, &T) {
        // SAFETY: the guard keeps everyone else from the value.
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
            Some(part) => Ok(ProjectionMut { guard: self.guard, part, invariant: PhantomData }),
            None => Err(self),
        }
    }
}
