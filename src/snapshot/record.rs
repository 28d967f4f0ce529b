//! One entry, as the bytes of a frame.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cbor::{self, Reader, TypeNames, UnknownFields, Writer};
use super::error::SnapshotError;
use super::extensions;
use super::frames::{MAX_FRAME_BYTES, oversized};
use super::shape::{Role, ShapeChecker};
use crate::engine::{SavedEntry, Source, Staleness};
use crate::sys::time::Span;
use crate::tags::OwnTags;

type Nanos = Option<u64>;
/// For a stale entry, how long it has been so, and for how much longer it may be served as stale.
type StaleSpans = Option<(u64, Nanos)>;
/// The fields in the order that the parent module specifies.
type Metadata = (u64, bool, bool, u8, bool, Nanos, Nanos, Nanos, Nanos, Nanos, StaleSpans);

/// Appends the record to `bytes`, and stops as soon as it is too large for a frame.
pub(super) fn encode<K: Serialize, V: Serialize>(
    key: &K,
    value: &V,
    saved: SavedEntry,
    bytes: &mut Vec<u8>,
    type_names: &mut TypeNames,
) -> Result<(), SnapshotError> {
    let mut writer = Writer::with_limit(bytes, type_names, MAX_FRAME_BYTES);
    let mut write = || {
        writer.value(&to_metadata(saved))?;
        extensions::write(&mut writer, saved.own_tags)?;
        writer.value(key)?;
        writer.value(value)
    };
    let written = write();
    if writer.has_overflowed() {
        return Err(oversized());
    }
    written.map_err(SnapshotError::unserializable)
}

/// Returns `None` for an entry that must be skipped, because it needs a later release.
pub(super) fn decode<K, V>(
    bytes: &[u8],
    shapes: &mut ShapeChecker<'_>,
) -> Result<Option<(K, V, SavedEntry)>, SnapshotError>
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    let mut read = || -> Result<_, cbor::Error> {
        let mut reader = Reader::new(bytes);
        let metadata: Metadata = reader.value(UnknownFields::Refuse)?;
        let Some(extensions) = extensions::read(&mut reader)? else { return Ok(None) };
        let key = shapes.read(&mut reader, Role::Key)?;
        let value = shapes.read(&mut reader, Role::Value)?;
        reader.end()?;
        Ok(Some((key, value, from_metadata(metadata, extensions.own_tags))))
    };
    read().map_err(SnapshotError::of_other_types)
}

fn to_metadata(saved: SavedEntry) -> Metadata {
    let nanos = |span: Option<Duration>| {
        span.map(|span| u64::try_from(span.as_nanos()).unwrap_or(u64::MAX))
    };
    (
        saved.weight,
        saved.weight_source == Source::Entry,
        saved.pinned,
        saved.uses,
        saved.ttl_source == Source::Entry,
        nanos(saved.lives_for),
        nanos(saved.idles_for),
        nanos(saved.refreshes_in),
        saved.renewed_ttl.map(|span| span.0),
        nanos(saved.doubted_in),
        saved.staleness.map(|stale| (stale.stale_for.0, nanos(stale.window_left.limit()))),
    )
}

fn from_metadata(metadata: Metadata, own_tags: OwnTags) -> SavedEntry {
    let (
        weight,
        has_own_weight,
        pinned,
        uses,
        has_own_ttl,
        life,
        idle,
        refresh,
        renewal,
        doubt,
        stale,
    ) = metadata;
    SavedEntry {
        weight,
        weight_source: Source::new(has_own_weight),
        pinned,
        uses,
        ttl_source: Source::new(has_own_ttl),
        lives_for: life.map(Duration::from_nanos),
        idles_for: idle.map(Duration::from_nanos),
        refreshes_in: refresh.map(Duration::from_nanos),
        renewed_ttl: renewal.map(Span),
        doubted_in: doubt.map(Duration::from_nanos),
        own_tags,
        staleness: stale.map(|(stale_for, window_left)| Staleness {
            stale_for: Span(stale_for),
            window_left: window_left.map_or(Span::FOREVER, Span),
        }),
    }
}

/// Reads only the key of a record that [`decode`] has accepted.
pub(super) fn decode_key<K: DeserializeOwned>(bytes: &[u8]) -> Result<K, SnapshotError> {
    let read = || {
        let mut reader = Reader::new(bytes);
        reader.value::<Metadata>(UnknownFields::Refuse)?;
        extensions::read(&mut reader)?;
        reader.value(UnknownFields::Allow)
    };
    read().map_err(SnapshotError::of_other_types)
}
