//! One entry, as a CBOR array. CBOR describes itself, so a snapshot of other types is refused, not
//! misread, and every serde attribute works.

use std::time::Duration;

use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::entry::SavedEntry;
use super::error::SnapshotError;
use super::error::SnapshotErrorKind::Codec;

type Nanos = Option<u64>;
type Record<K, V> = (u64, bool, u8, bool, Nanos, Nanos, Nanos, K, V);

pub(crate) fn encode<K: Serialize, V: Serialize>(
    key: &K,
    value: &V,
    saved: SavedEntry,
) -> Result<Vec<u8>, SnapshotError> {
    let SavedEntry { weight, pinned, uses, has_ttl_rule, lives_for, idles_for, refreshes_in } =
        saved;
    let [life, idle, refresh] =
        [lives_for, idles_for, refreshes_in].map(|span| span.map(|span| span.as_nanos() as u64));
    let record: Record<&K, &V> =
        (weight, pinned, uses, has_ttl_rule, life, idle, refresh, key, value);
    let mut bytes = Vec::new();
    ciborium::into_writer(&record, &mut bytes).map_err(|error| {
        SnapshotError::new(Codec, format!("an entry cannot be serialized: {error}"))
    })?;
    // The reader's limit on nesting is met here, while the last snapshot can still be kept.
    check(&bytes).map_err(|error| {
        SnapshotError::new(Codec, format!("an entry could not be read back: {error}"))
    })?;
    Ok(bytes)
}

pub(crate) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &[u8],
) -> Result<(K, V, SavedEntry), SnapshotError> {
    let record = check(bytes)
        .and_then(|()| ciborium::de::from_reader_with_buffer(bytes, &mut vec![0; bytes.len()]));
    let record: Record<K, V> = record.map_err(|error| {
        SnapshotError::new(
            Codec,
            format!("a snapshot entry is not of this cache's key and value types: {error}"),
        )
    })?;
    let (weight, pinned, uses, has_ttl_rule, life, idle, refresh, key, value) = record;
    let [lives_for, idles_for, refreshes_in] =
        [life, idle, refresh].map(|nanos| nanos.map(Duration::from_nanos));
    Ok((
        key,
        value,
        SavedEntry { weight, pinned, uses, has_ttl_rule, lives_for, idles_for, refreshes_in },
    ))
}

/// Walks a record without building anything, so that every length which it declares, and which a
/// collection would reserve room for, is known to be backed by its bytes.
fn check(bytes: &[u8]) -> Result<(), ciborium::de::Error<std::io::Error>> {
    ciborium::from_reader::<IgnoredAny, _>(bytes).map(drop)
}
