//! Which cache a snapshot came from, and whether another may restore it.

use super::cbor::{Reader, TypeNames, UnknownFields, Writer};
use super::error::SnapshotError;
use super::error::SnapshotErrorKind::{Corrupt, NameMismatch, NewerVersion, SchemaMismatch};
use super::extensions;
use crate::cache::SnapshotSettings;

/// The frame that comes before the entries, from version 3 on.
pub(super) fn encode(name: Option<&str>) -> Result<Vec<u8>, SnapshotError> {
    let mut frame = Vec::new();
    let mut type_names = TypeNames::default();
    let mut writer = Writer::new(&mut frame, &mut type_names);
    writer.value(&name).map_err(SnapshotError::unserializable)?;
    extensions::write(&mut writer, Default::default()).map_err(SnapshotError::unserializable)?;
    Ok(frame)
}

fn decode(frame: &[u8]) -> Result<Option<&str>, SnapshotError> {
    let corrupt = |_| SnapshotError::new(Corrupt, "the snapshot's header is corrupt");
    let mut reader = Reader::new(frame);
    let name = reader.value(UnknownFields::Refuse).map_err(corrupt)?;
    if extensions::read(&mut reader).map_err(corrupt)?.is_none() {
        let message = "the snapshot is in a newer format: it needs a feature of a later release";
        return Err(SnapshotError::new(NewerVersion, message));
    }
    reader.end().map_err(corrupt)?;
    Ok(name)
}

/// A cache with no name does not say which cache it is, so only two names can disagree.
pub(super) fn check_name(
    frame: &[u8],
    name: Option<&str>,
    settings: &SnapshotSettings,
) -> Result<(), SnapshotError> {
    let (Some(saved), Some(name)) = (decode(frame)?, name) else { return Ok(()) };
    if saved == name || settings.former_names.iter().any(|former| former == saved) {
        return Ok(());
    }
    let message = format!(
        "the snapshot is of the cache {saved:?}, and this cache is {name:?}; \
         if it was renamed, build it with `former_name({saved:?})`"
    );
    Err(SnapshotError::new(NameMismatch, message))
}

pub(super) fn check_schema_version(
    saved: u64,
    settings: &SnapshotSettings,
) -> Result<(), SnapshotError> {
    let version = settings.schema_version;
    if saved == version {
        return Ok(());
    }
    let message = format!("the snapshot has schema version {saved}, and this cache has {version}");
    Err(SnapshotError::new(SchemaMismatch, message))
}
