//! Reading entries out for a snapshot, and putting them back. The file format is in `crate::snapshot`.

#[cfg(feature = "serde")]
mod entry;
#[cfg(feature = "serde")]
mod order;
mod restore;

#[cfg(feature = "serde")]
pub(crate) use entry::{SavedEntry, Source, Staleness};
