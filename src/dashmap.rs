//! The public paths of DashMap 6, for [`Map`](crate::Map) and [`Set`](crate::Set).
//!
//! Change `use dashmap::DashMap;` to the line below. The README of `secondhand-dashmap` lists the few
//! differences.
//!
//! ```
//! use secondhand::dashmap::DashMap;
//!
//! let stock = DashMap::new();
//! stock.insert("tea", 3);
//! *stock.get_mut("tea").unwrap() -= 1;
//! assert_eq!(stock.remove("tea"), Some(("tea", 2)));
//! ```

pub use crate::map::entry::{Entry, OccupiedEntry, VacantEntry};
pub use crate::map::read_only::ReadOnlyView;
pub use crate::map::{Map as DashMap, Set as DashSet, TryReserveError};

/// Iterators over a map.
pub mod iter {
    pub use crate::map::iter::{Iter, IterMut, OwningIter};
}

/// Iterators over a set.
pub mod iter_set {
    pub use crate::map::set::iter::{Iter, OwningIter};
}

/// A map's guards.
pub mod mapref {
    /// A key's place, locked whether or not it has a value.
    pub mod entry {
        pub use crate::map::entry::{Entry, OccupiedEntry, VacantEntry};
    }

    /// The guards that iterators give.
    pub mod multiple {
        pub use crate::map::refs::{RefMulti, RefMutMulti};
    }

    /// The guards that lookups give.
    pub mod one {
        pub use crate::map::refs::{MappedRef, MappedRefMut, Ref, RefMut};
    }
}

/// A set's guards.
pub mod setref {
    /// The guard that iterators give.
    pub mod multiple {
        pub use crate::map::set::refs::RefMulti;
    }

    /// The guard that lookups give.
    pub mod one {
        pub use crate::map::set::refs::Ref;
    }
}

/// The result of a lookup that does not wait.
pub mod try_result {
    pub use crate::map::try_result::TryResult;
}

/// Parallel iterators.
#[cfg(feature = "rayon")]
pub mod rayon {
    /// Over a map.
    pub mod map {
        pub use crate::map::parallel::map::{Iter, IterMut, OwningIter};
    }

    /// A read-only view's are those of a map.
    pub mod read_only {}

    /// Over a set.
    pub mod set {
        pub use crate::map::parallel::set::{Iter, OwningIter};
    }
}
