//! One entry, as the bytes of a frame.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cbor::{self, Reader, UnknownFields, Writer};
use super::entry::{SavedEntry, Source};
use super::error::SnapshotError;
use super::error::SnapshotErrorKind::Codec;
use crate::expiry::Span;

type Nanos = Option<u64>;
/// The fields in the order that docs/snapshots.md gives.
type Metadata = (u64, bool, bool, u8, bool, Nanos, Nanos, Nanos, Nanos);

/// Appends the record to `bytes`.
pub(super) fn encode<K: Serialize, V: Serialize>(
    key: &K,
    value: &V,
    saved: SavedEntry,
    bytes: &mut Vec<u8>,
) -> Result<(), SnapshotError> {
    let nanos = |span: Option<Duration>| span.map(|span| span.as_nanos() as u64);
    let metadata: Metadata = (
        saved.weight,
        saved.weight_source == Source::Entry,
        saved.pinned,
        saved.uses,
        saved.ttl_source == Source::Entry,
        nanos(saved.lives_for),
        nanos(saved.idles_for),
        nanos(saved.refreshes_in),
        saved.renewed_ttl.map(|span| span.0),
    );
    let mut writer = Writer::new(bytes);
    let written =
        writer.value(&metadata).and_then(|()| writer.value(key)).and_then(|()| writer.value(value));
    written.map_err(|error| {
        SnapshotError::new(Codec, format!("an entry cannot be serialized: {error}"))
    })
}

pub(super) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &[u8],
) -> Result<(K, V, SavedEntry), SnapshotError> {
    let read = || -> Result<(Metadata, K, V), cbor::Error> {
        let mut reader = Reader::new(bytes);
        // Two keys that differed only in a field that is dropped would become one.
        let (metadata, key) =
            (reader.value(UnknownFields::Refuse)?, reader.value(UnknownFields::Refuse)?);
        let value = reader.value(UnknownFields::AllowIfWriteOnly)?;
        reader.end().map(|()| (metadata, key, value))
    };
    let (metadata, key, value) = read().map_err(SnapshotError::of_other_types)?;
    let (weight, has_own_weight, pinned, uses, has_own_ttl, life, idle, refresh, renewed_ttl) =
        metadata;
    let saved = SavedEntry {
        weight,
        weight_source: Source::new(has_own_weight),
        pinned,
        uses,
        ttl_source: Source::new(has_own_ttl),
        lives_for: life.map(Duration::from_nanos),
        idles_for: idle.map(Duration::from_nanos),
        refreshes_in: refresh.map(Duration::from_nanos),
        renewed_ttl: renewed_ttl.map(Span),
    };
    Ok((key, value, saved))
}
