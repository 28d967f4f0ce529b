//! The guards that a map gives out.

use std::fmt::{self, Debug, Display};
use std::ops::{Deref, DerefMut};

use super::raw::{Exclusive, Projection, ProjectionMut, Shared};

/// A read lock on an entry.
pub struct Ref<'a, K, V>(pub(super) Shared<'a, K, V>);

/// The write lock on an entry.
pub struct RefMut<'a, K, V>(pub(super) Exclusive<'a, K, V>);

/// A read lock on an entry, from an iterator.
pub struct RefMulti<'a, K, V>(pub(super) Shared<'a, K, V>);

/// The write lock on an entry, from an iterator.
pub struct RefMutMulti<'a, K, V>(pub(super) Exclusive<'a, K, V>);

/// A read lock on an entry, for a part of its value.
///
/// As with `&'a T`, `T` must outlive `'a`. This is why a guard that is narrowed to something from
/// outside the map cannot be used after that is gone.
pub struct MappedRef<'a, K, V, T: ?Sized>(Projection<'a, K, V, T>);

/// The write lock on an entry, for a part of its value.
///
/// As with `&'a mut T`, `T` must outlive `'a`.
pub struct MappedRefMut<'a, K, V, T: ?Sized>(ProjectionMut<'a, K, V, T>);

macro_rules! readable {
    ($($guard:ident$(<$part:ident>)? -> $target:ident),*) => {$(
        impl<K, V $(, $part: ?Sized)?> $guard<'_, K, V $(, $part)?> {
            /// The entry's key.
            #[inline]
            pub fn key(&self) -> &K {
                self.pair().0
            }

            /// What the guard derefs to.
            #[inline]
            pub fn value(&self) -> &$target {
                self.pair().1
            }

            /// The key and the value.
            #[inline]
            pub fn pair(&self) -> (&K, &$target) {
                self.0.pair()
            }
        }

        impl<K, V $(, $part: ?Sized)?> Deref for $guard<'_, K, V $(, $part)?> {
            type Target = $target;

            #[inline]
            fn deref(&self) -> &$target {
                self.value()
            }
        }

        impl<K: Debug, V $(, $part: ?Sized)?> Debug for $guard<'_, K, V $(, $part)?> where $target: Debug {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($guard)).field("k", self.key()).field("v", &self.value()).finish()
            }
        }
    )*};
}

macro_rules! writable {
    ($($guard:ident$(<$part:ident>)? -> $target:ident),*) => {$(
        impl<K, V $(, $part: ?Sized)?> $guard<'_, K, V $(, $part)?> {
            /// What the guard derefs to, mutably.
            #[inline]
            pub fn value_mut(&mut self) -> &mut $target {
                self.pair_mut().1
            }

            /// The key, and the value mutably.
            #[inline]
            pub fn pair_mut(&mut self) -> (&K, &mut $target) {
                self.0.pair_mut()
            }
        }

        impl<K, V $(, $part: ?Sized)?> DerefMut for $guard<'_, K, V $(, $part)?> {
            #[inline]
            fn deref_mut(&mut self) -> &mut $target {
                self.value_mut()
            }
        }
    )*};
}

readable!(Ref -> V, RefMut -> V, RefMulti -> V, RefMutMulti -> V, MappedRef<T> -> T, MappedRefMut<T> -> T);
writable!(RefMut -> V, RefMutMulti -> V, MappedRefMut<T> -> T);

fn always<T, E>(narrowed: Result<T, E>) -> T {
    narrowed.unwrap_or_else(|_| unreachable!("a part was picked"))
}

impl<'a, K, V> Ref<'a, K, V> {
    /// Narrows the guard to a part of the value.
    pub fn map<F: FnOnce(&V) -> &T, T: ?Sized>(self, pick: F) -> MappedRef<'a, K, V, T> {
        MappedRef(Projection::whole(self.0)).map(pick)
    }

    /// As [`map`](Self::map), or hands the guard back if `pick` finds no part.
    pub fn try_map<F, T: ?Sized>(self, pick: F) -> Result<MappedRef<'a, K, V, T>, Self>
    where
        F: FnOnce(&V) -> Option<&T>,
    {
        Projection::whole(self.0)
            .narrow(pick)
            .map(MappedRef)
            .map_err(|whole| Self(whole.into_guard()))
    }
}

impl<'a, K, V> RefMut<'a, K, V> {
    /// Turns this into a read lock, with no writer in between.
    pub fn downgrade(self) -> Ref<'a, K, V> {
        Ref(self.0.downgrade())
    }

    /// Narrows the guard to a part of the value.
    pub fn map<F: FnOnce(&mut V) -> &mut T, T: ?Sized>(self, pick: F) -> MappedRefMut<'a, K, V, T> {
        MappedRefMut(ProjectionMut::whole(self.0)).map(pick)
    }

    /// As [`map`](Self::map), or hands the guard back if `pick` finds no part.
    pub fn try_map<F, T: ?Sized>(self, pick: F) -> Result<MappedRefMut<'a, K, V, T>, Self>
    where
        F: FnOnce(&mut V) -> Option<&mut T>,
    {
        ProjectionMut::whole(self.0)
            .narrow(pick)
            .map(MappedRefMut)
            .map_err(|whole| Self(whole.into_guard()))
    }
}

impl<'a, K, V, T: ?Sized> MappedRef<'a, K, V, T> {
    /// Narrows the guard further.
    pub fn map<F: FnOnce(&T) -> &U, U: ?Sized>(self, pick: F) -> MappedRef<'a, K, V, U> {
        always(self.try_map(|part| Some(pick(part))))
    }

    /// As [`map`](Self::map), or hands the guard back if `pick` finds no part.
    pub fn try_map<F, U: ?Sized>(self, pick: F) -> Result<MappedRef<'a, K, V, U>, Self>
    where
        F: FnOnce(&T) -> Option<&U>,
    {
        self.0.narrow(pick).map(MappedRef).map_err(Self)
    }
}

impl<'a, K, V, T: ?Sized> MappedRefMut<'a, K, V, T> {
    /// Narrows the guard further.
    pub fn map<F: FnOnce(&mut T) -> &mut U, U: ?Sized>(self, pick: F) -> MappedRefMut<'a, K, V, U> {
        always(self.try_map(|part| Some(pick(part))))
    }

    /// As [`map`](Self::map), or hands the guard back if `pick` finds no part.
    pub fn try_map<F, U: ?Sized>(self, pick: F) -> Result<MappedRefMut<'a, K, V, U>, Self>
    where
        F: FnOnce(&mut T) -> Option<&mut U>,
    {
        self.0.narrow(pick).map(MappedRefMut).map_err(Self)
    }
}

impl<K, V, T: Display + ?Sized> Display for MappedRef<'_, K, V, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value().fmt(f)
    }
}

impl<K, V, T: AsRef<U> + ?Sized, U: ?Sized> AsRef<U> for MappedRef<'_, K, V, T> {
    fn as_ref(&self) -> &U {
        self.value().as_ref()
    }
}

/// Makes a pair of doctests in which `$guard` is narrowed to a string outside the map. The one that
/// drops the string before its last use of the guard must not compile.
#[cfg(doctest)]
macro_rules! part_outlives_guard {
    ($name:ident, $borrow:literal, $guard:literal) => {
        /// ```
        #[doc = part_outlives_guard!(@setup $borrow, $guard)]
        /// assert_eq!(&*guard, "outside");
        /// drop(guard);
        /// drop(owner);
        /// ```
        ///
        /// ```compile_fail,E0505
        #[doc = part_outlives_guard!(@setup $borrow, $guard)]
        /// drop(owner);
        /// assert_eq!(&*guard, "outside");
        /// drop(guard);
        /// ```
        struct $name;
    };
    (@setup $borrow:literal, $guard:literal) => {
        concat!(
            " let map = secondhand::Map::<u8, u8>::from_iter([(1, 1)]);\n",
            " let mut owner = String::from(\"outside\");\n",
            " let mut local = ",
            $borrow,
            ";\n",
            " let guard = ",
            $guard,
            ";",
        )
    };
}

#[cfg(doctest)]
mod doctests {
    part_outlives_guard!(
        RefMap,
        "owner.as_str()",
        "map.get(&1).unwrap().map(|_| &local).map(|part| *part)"
    );
    part_outlives_guard!(
        RefTryMap,
        "owner.as_str()",
        "map.get(&1).unwrap().try_map(|_| Some(&local)).unwrap()
            .try_map(|part| Some(&**part)).unwrap()"
    );
    part_outlives_guard!(
        MappedRefMap,
        "owner.as_str()",
        "map.get(&1).unwrap().map(|v| v).map(|_| &local).map(|part| *part)"
    );
    part_outlives_guard!(
        MappedRefTryMap,
        "owner.as_str()",
        "map.get(&1).unwrap().map(|v| v).try_map(|_| Some(&local)).unwrap()
            .try_map(|part| Some(&**part)).unwrap()"
    );
    part_outlives_guard!(
        RefMutMap,
        "owner.as_mut_str()",
        "map.get_mut(&1).unwrap().map(|_| &mut local).map(|part| *part)"
    );
    part_outlives_guard!(
        RefMutTryMap,
        "owner.as_mut_str()",
        "map.get_mut(&1).unwrap().try_map(|_| Some(&mut local)).unwrap()
            .try_map(|part| Some(&mut **part)).unwrap()"
    );
    part_outlives_guard!(
        MappedRefMutMap,
        "owner.as_mut_str()",
        "map.get_mut(&1).unwrap().map(|v| v).map(|_| &mut local).map(|part| *part)"
    );
    part_outlives_guard!(
        MappedRefMutTryMap,
        "owner.as_mut_str()",
        "map.get_mut(&1).unwrap().map(|v| v).try_map(|_| Some(&mut local)).unwrap()
            .try_map(|part| Some(&mut **part)).unwrap()"
    );

    /// A mutable guard is invariant in its part, or a short borrow could be stored in the map. The
    /// compiler has no code for this error.
    ///
    /// ```
    /// use secondhand::dashmap::mapref::one::MappedRef;
    /// fn shorten<'a>(
    ///     guard: MappedRef<'a, u8, &'static str, &'static str>,
    /// ) -> MappedRef<'a, u8, &'static str, &'a str> {
    ///     guard
    /// }
    /// ```
    ///
    /// ```compile_fail
    /// use secondhand::dashmap::mapref::one::MappedRefMut;
    /// fn shorten<'a>(
    ///     guard: MappedRefMut<'a, u8, &'static str, &'static str>,
    /// ) -> MappedRefMut<'a, u8, &'static str, &'a str> {
    ///     guard
    /// }
    /// ```
    struct Variance;
}
