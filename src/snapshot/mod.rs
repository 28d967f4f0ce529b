//! Saving a cache and restoring it. docs/snapshots.md specifies the format.

mod cbor;
mod entry;
mod error;
mod file;
mod frames;
mod order;
mod record;
mod record_v1;
mod save;

pub use error::{SnapshotError, SnapshotErrorKind};
pub use save::Restored;
