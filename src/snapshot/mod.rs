//! Saving a cache and restoring it. docs/snapshots.md specifies the format.

mod entry;
mod error;
mod frames;
mod record;
mod save;

pub use error::{SnapshotError, SnapshotErrorKind};
pub use save::Restored;
