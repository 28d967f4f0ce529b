//! The arguments and results of operations on one entry.

/// The types of `and_compute_with` and its relatives.
pub mod compute {
    use std::sync::Arc;

    use crate::Entry;

    /// What a compute function wants done with its key.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum Op<V> {
        /// Leave it as it is.
        Nop,
        /// Store this value, over any older one.
        Put(V),
        /// Remove its value, if it has one.
        Remove,
    }

    /// What a compute did.
    #[derive(Debug)]
    pub enum CompResult<K, V> {
        /// This key had no value, and was given none.
        StillNone(Arc<K>),
        /// The key kept this value.
        Unchanged(Entry<K, V>),
        /// The key had no value, and now has this one.
        Inserted(Entry<K, V>),
        /// The key had another value, and now has this one.
        ReplacedWith(Entry<K, V>),
        /// This value was removed.
        Removed(Entry<K, V>),
    }

    impl<K, V> CompResult<K, V> {
        /// The entry, unless this is [`StillNone`](Self::StillNone).
        pub fn into_entry(self) -> Option<Entry<K, V>> {
            match self {
                Self::StillNone(_) => None,
                Self::Unchanged(entry)
                | Self::Inserted(entry)
                | Self::ReplacedWith(entry)
                | Self::Removed(entry) => Some(entry),
            }
        }

        /// The entry.
        ///
        /// # Panics
        ///
        /// If this is [`StillNone`](Self::StillNone).
        #[track_caller]
        pub fn unwrap(self) -> Entry<K, V> {
            self.into_entry().expect("the result is `StillNone`, which has no entry")
        }
    }
}
