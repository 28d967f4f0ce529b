//! Reading a record of format version 1, which is one CBOR array as the ciborium crate maps it.

use std::any::type_name;
use std::time::Duration;

use serde::de::{DeserializeOwned, IgnoredAny};

use super::cbor::{Reader, UnknownFields};
use super::error::SnapshotError;
use crate::engine::{SavedEntry, Source};
use crate::sys::time::Span;

type Nanos = Option<u64>;
type Record<K, V> = (u64, bool, u8, bool, Nanos, Nanos, Nanos, K, V);

/// Refuses a key that has lost a field, since it could have become equal to another. ciborium does not notice that.
fn check_key<K: DeserializeOwned>(bytes: &[u8]) -> Result<(), SnapshotError> {
    let mut reader = Reader::compact(bytes);
    match reader.value::<Record<K, IgnoredAny>>(UnknownFields::Refuse) {
        Err(error) if reader.has_refused_field => Err(SnapshotError::of_other_types(error)),
        _ => Ok(()),
    }
}

/// ciborium's message may quote the entry, so it is left out.
fn unreadable<K, V>(_: ciborium::de::Error<std::io::Error>) -> SnapshotError {
    SnapshotError::of_other_types(format_args!("it cannot be read as `{}`", type_name::<(K, V)>()))
}

pub(super) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &[u8],
) -> Result<(K, V, SavedEntry), SnapshotError> {
    // This first walk shows that each length for which a collection would reserve room is backed by its bytes.
    ciborium::from_reader::<IgnoredAny, _>(bytes).map_err(unreadable::<K, V>)?;
    check_key::<K>(bytes)?;
    let mut rest = bytes;
    let record: Record<K, V> =
        ciborium::de::from_reader_with_buffer(&mut rest, &mut vec![0; bytes.len()])
            .map_err(unreadable::<K, V>)?;
    // A tuple that is shorter than the saved one leaves items unread, and all that follow it are misplaced.
    if !rest.is_empty() {
        return Err(SnapshotError::of_other_types("it has more items than the types take"));
    }
    let (weight, pinned, uses, has_ttl_rule, life, idle, refresh, key, value) = record;
    let saved = SavedEntry {
        weight,
        weight_source: Source::Unknown,
        pinned,
        uses,
        ttl_source: if has_ttl_rule || life.is_some() { Source::Unknown } else { Source::Cache },
        lives_for: life.map(Duration::from_nanos),
        idles_for: idle.map(Duration::from_nanos),
        refreshes_in: refresh.map(Duration::from_nanos),
        // With no rule to go by, a refresh gives the entry as long again as it had left.
        renewed_ttl: if has_ttl_rule {
            life.is_none().then_some(Span::FOREVER)
        } else {
            life.map(Span)
        },
        doubted_in: None,
        own_tags: Default::default(),
        staleness: None,
    };
    Ok((key, value, saved))
}

/// Reads only the key of a record that [`decode`] has accepted.
pub(super) fn decode_key<K: DeserializeOwned>(bytes: &[u8]) -> Result<K, SnapshotError> {
    decode::<K, IgnoredAny>(bytes).map(|(key, ..)| key)
}
