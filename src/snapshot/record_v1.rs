//! Reading a record of format version 1, which is one CBOR array as the ciborium crate maps it.

use std::time::Duration;

use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error as _, IgnoredAny};

use super::entry::{SavedEntry, Source};
use super::error::SnapshotError;
use crate::expiry::Span;

type Nanos = Option<u64>;
type Record<K, V> = (u64, bool, u8, bool, Nanos, Nanos, Nanos, WholeKey<K>, V);

/// A key that has lost no field, and so cannot have become equal to another.
struct WholeKey<K>(K);

impl<'de, K: Deserialize<'de>> Deserialize<'de> for WholeKey<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut ignored = None;
        let key =
            serde_ignored::deserialize(deserializer, |field| ignored = Some(field.to_string()))?;
        let refuse = |field| {
            D::Error::custom(format_args!(
                "its key has a field {field:?} that the type does not take"
            ))
        };
        ignored.map(refuse).map_or(Ok(Self(key)), Err)
    }
}

pub(super) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &[u8],
) -> Result<(K, V, SavedEntry), SnapshotError> {
    // This first walk shows that each length for which a collection would reserve room is backed by its bytes.
    ciborium::from_reader::<IgnoredAny, _>(bytes).map_err(SnapshotError::of_other_types)?;
    let mut rest = bytes;
    let record: Record<K, V> =
        ciborium::de::from_reader_with_buffer(&mut rest, &mut vec![0; bytes.len()])
            .map_err(SnapshotError::of_other_types)?;
    // A tuple that is shorter than the saved one leaves items unread, and all that follow it are misplaced.
    if !rest.is_empty() {
        return Err(SnapshotError::of_other_types("it has more items than the types take"));
    }
    let (weight, pinned, uses, has_ttl_rule, life, idle, refresh, WholeKey(key), value) = record;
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
    };
    Ok((key, value, saved))
}
