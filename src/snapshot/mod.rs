//! The snapshot format. docs/snapshots.md specifies it.

mod error;
mod frames;
mod record;

pub use error::{SnapshotError, SnapshotErrorKind};
pub(crate) use frames::{FrameReader, FrameWriter};
pub(crate) use record::{decode, encode};

/// What a restore did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// Entries that went into the cache.
    pub stored: usize,
    /// Entries that had expired, did not fit, or whose keys the cache already had.
    pub skipped: usize,
}
