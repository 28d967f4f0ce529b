//! The result of a lookup that does not wait.

/// What [`try_get`](crate::Map::try_get) or [`try_get_mut`](crate::Map::try_get_mut) found.
#[derive(Debug)]
pub enum TryResult<R> {
    /// The key's entry, now locked.
    Present(R),
    /// The key has no entry.
    Absent,
    /// Someone else holds this key's lock.
    Locked,
}

impl<R> TryResult<R> {
    /// Whether this is `Present`.
    pub fn is_present(&self) -> bool {
        matches!(self, Self::Present(_))
    }

    /// Whether this is `Absent`.
    pub fn is_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }

    /// Whether this is `Locked`.
    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Locked)
    }

    /// The guard.
    ///
    /// # Panics
    ///
    /// If this is not `Present`.
    #[track_caller]
    pub fn unwrap(self) -> R {
        match self {
            Self::Present(guard) => guard,
            Self::Absent => panic!("called `unwrap` on `TryResult::Absent`"),
            Self::Locked => panic!("called `unwrap` on `TryResult::Locked`"),
        }
    }

    /// The guard, if this is `Present`.
    #[inline]
    pub fn try_unwrap(self) -> Option<R> {
        if let Self::Present(guard) = self { Some(guard) } else { None }
    }

    #[inline]
    pub(super) fn map<T>(self, convert: impl FnOnce(R) -> T) -> TryResult<T> {
        match self {
            Self::Present(guard) => TryResult::Present(convert(guard)),
            Self::Absent => TryResult::Absent,
            Self::Locked => TryResult::Locked,
        }
    }
}
