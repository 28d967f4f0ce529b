//! One value outside a snapshot, in the same CBOR and with the same checks of its type.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cbor::{Reader, TypeNames, UnknownFields, Writer};
use super::shape::{Role, ShapeChecker};
use crate::cache::SnapshotSettings;

pub(crate) enum Unwritable {
    TooLarge,
    /// The reason quotes no part of the value.
    Refused(String),
}

/// Appends a heading of plain fields and a value, in at most `limit` bytes.
pub(crate) fn write_with_heading(
    bytes: &mut Vec<u8>,
    heading: &impl Serialize,
    value: &impl Serialize,
    limit: usize,
) -> Result<(), Unwritable> {
    let mut type_names = TypeNames::default();
    let mut writer = Writer::with_limit(bytes, &mut type_names, limit);
    let written = writer.value(heading).and_then(|()| writer.value(value));
    if writer.has_overflowed() {
        return Err(Unwritable::TooLarge);
    }
    written.map_err(|error| Unwritable::Refused(error.to_string()))
}

/// Reads what [`write_with_heading`] wrote, if `check` accepts the heading. The error quotes no part of the value.
pub(crate) fn read_with_heading<H: DeserializeOwned, V: Serialize + DeserializeOwned>(
    bytes: &[u8],
    settings: &SnapshotSettings,
    check: impl FnOnce(&H) -> Result<(), String>,
) -> Result<(H, V), String> {
    let mut reader = Reader::new(bytes);
    let heading = reader.value(UnknownFields::Refuse).map_err(|error| error.to_string())?;
    check(&heading)?;
    let value = ShapeChecker::new(settings).read(&mut reader, Role::Value);
    value
        .and_then(|value| reader.end().map(|()| (heading, value)))
        .map_err(|error| error.to_string())
}
