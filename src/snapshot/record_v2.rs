//! Reading a record of format version 2.

use std::time::Duration;

use serde::de::DeserializeOwned;

use super::cbor::{self, Reader, UnknownFields};
use super::error::SnapshotError;
use crate::engine::{SavedEntry, Source};
use crate::sys::time::Span;

type Nanos = Option<u64>;
/// The fields in the order that the parent module specifies.
type Metadata = (u64, bool, bool, u8, bool, Nanos, Nanos, Nanos, Nanos);

pub(super) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &[u8],
) -> Result<(K, V, SavedEntry), SnapshotError> {
    let read = || -> Result<(Metadata, K, V), cbor::Error> {
        let mut reader = Reader::new(bytes);
        let metadata = reader.value(UnknownFields::Refuse)?;
        // Two keys that differed only in a field that is dropped would become one.
        let key = reader.value(UnknownFields::Refuse)?;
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
        doubted_in: None,
        own_tags: Default::default(),
        staleness: None,
    };
    Ok((key, value, saved))
}

/// Reads only the key of a record that [`decode`] has accepted.
pub(super) fn decode_key<K: DeserializeOwned>(bytes: &[u8]) -> Result<K, SnapshotError> {
    let mut reader = Reader::new(bytes);
    let metadata = reader.value::<Metadata>(UnknownFields::Refuse);
    metadata
        .and_then(|_| reader.value(UnknownFields::Refuse))
        .map_err(SnapshotError::of_other_types)
}
