//! Saving a cache and restoring it. docs/snapshots.md specifies the format.

mod cbor;
mod error;
mod extensions;
mod file;
mod frames;
mod origin;
mod record;
mod record_v1;
mod record_v2;
mod save;
mod shape;
#[cfg(feature = "shared-tier")]
mod standalone;

pub use error::{SnapshotError, SnapshotErrorKind};
pub use save::Restored;
#[cfg(feature = "shared-tier")]
pub(crate) use standalone::{Unwritable, read_with_heading, write_with_heading};
