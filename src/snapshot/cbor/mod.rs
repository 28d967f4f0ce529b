//! Serde's data model as CBOR, so that what is written is read back as it was or not at all.
//!
//! The ciborium crate encodes each item's header. Its own mapping from serde is not used, for three reasons. It loses
//! `Some(None)`. It reads a tuple or a struct as a smaller one. And it asks types for their compact form, which serde
//! cannot read back under `flatten`, `tag` or `untagged`. docs/snapshots.md specifies this mapping.

mod read;
mod write;

pub(super) use read::{Reader, UnknownFields};
pub(super) use serde::de::value::Error;
pub(super) use write::Writer;

/// The CBOR tag for a `Some` whose content would otherwise be read as `None`.
const SOME: u64 = 0x3268;
/// How deeply values may nest. Each `Some` and newtype counts as a level.
const MAX_DEPTH: usize = 512;

fn too_deep() -> Error {
    serde::de::Error::custom(format_args!("it is nested more than {MAX_DEPTH} deep"))
}
