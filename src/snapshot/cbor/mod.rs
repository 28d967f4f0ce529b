//! Serde's data model as CBOR, so that what is written is read back as it was or not at all.
//!
//! The ciborium crate encodes each item's header. Its own mapping from serde is not used, for three reasons. It loses
//! `Some(None)`. It reads a tuple or a struct as a smaller one. And it asks types for their compact form, which serde
//! cannot read back under `flatten`, `tag` or `untagged`. docs/snapshots.md specifies this mapping.

mod format;
mod read;
mod write;

pub(super) use format::Error;
pub(super) use read::{Reader, UnknownFields};
pub(super) use write::Writer;
