//! What the serializer and the deserializer agree on.

pub(in crate::snapshot) use serde::de::value::Error;

/// The CBOR tag for a `Some` whose content would otherwise be read as `None`.
pub(super) const SOME: u64 = 0x3268;
/// How deeply values may nest. Each `Some` and newtype counts as a level.
pub(super) const MAX_DEPTH: usize = 512;

pub(super) fn too_deep() -> Error {
    serde::de::Error::custom(format_args!("it is nested more than {MAX_DEPTH} deep"))
}
