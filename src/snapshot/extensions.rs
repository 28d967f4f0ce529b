//! Metadata that later releases may add to a snapshot or an entry, with no new format version.
//!
//! It is a map with integer keys, of which this release knows and writes none. A reader may ignore an unknown key
//! unless that is negative.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;

use super::cbor::{Error, Reader, UnknownFields, Writer};

pub(super) fn write_none(writer: &mut Writer<'_>) -> Result<(), Error> {
    writer.value(&BTreeMap::<i64, ()>::new())
}

/// Reads the map, and returns whether this release can do without all that is in it.
pub(super) fn are_optional(reader: &mut Reader<'_>) -> Result<bool, Error> {
    let unknown: BTreeMap<i64, IgnoredAny> = reader.value(UnknownFields::Allow)?;
    Ok(unknown.keys().all(|key| *key >= 0))
}
