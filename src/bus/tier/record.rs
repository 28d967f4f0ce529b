//! A value or an absence, as the bytes that Redis holds. docs/shared-tier.md specifies them.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cache::SnapshotSettings;
use crate::snapshot::{Unwritable, read_with_heading, write_with_heading};
use crate::tags::{OwnTags, Tag};

const VERSION: u8 = 1;
const CHECKSUM_BYTES: usize = 4;

/// What a value was stored with.
pub(super) struct Terms {
    pub(super) life: Option<Duration>,
    /// Whether the loader chose the life, and not the cache's rules.
    pub(super) is_own_life: bool,
    pub(super) weight: Option<u64>,
    pub(super) pinned: bool,
    pub(super) own_tags: OwnTags,
    /// The tags whose invalidation ends it. `None` is for any tag.
    pub(super) tags: Option<Vec<Tag>>,
}

/// The schema's version, the key, and the terms in the order of their fields.
type Heading = (u64, String, Option<u64>, bool, Option<u64>, bool, Vec<u64>, Option<Vec<u64>>);

/// Why a value cannot be used. No reason quotes it or its key.
pub(super) enum Fault {
    Mismatched(String),
    Damaged,
    Oversized,
}

pub(super) fn encode<V: Serialize>(
    (key, value): (&str, &Option<V>),
    terms: &Terms,
    settings: &SnapshotSettings,
    max_bytes: usize,
) -> Result<Vec<u8>, Fault> {
    let heading: Heading = (
        settings.schema_version,
        key.to_owned(),
        terms.life.map(|life| u64::try_from(life.as_millis()).unwrap_or(u64::MAX)),
        terms.is_own_life,
        terms.weight,
        terms.pinned,
        terms.own_tags.iter().map(Tag::to_hash).collect(),
        terms.tags.as_ref().map(|tags| tags.iter().copied().map(Tag::to_hash).collect()),
    );
    let mut bytes = vec![VERSION];
    let limit = max_bytes.saturating_sub(bytes.len() + CHECKSUM_BYTES);
    write_with_heading(&mut bytes, &heading, value, limit).map_err(|why| match why {
        Unwritable::TooLarge => Fault::Oversized,
        Unwritable::Refused(why) => Fault::Mismatched(why),
    })?;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(bytes)
}

pub(super) fn decode<V: Serialize + DeserializeOwned>(
    bytes: &[u8],
    key: &str,
    settings: &SnapshotSettings,
) -> Result<(Option<V>, Terms), Fault> {
    let is_whole = |(checked, checksum): &(&[u8], &[u8; CHECKSUM_BYTES])| {
        crc32fast::hash(checked).to_le_bytes() == **checksum
    };
    let (checked, _) = bytes.split_last_chunk().filter(is_whole).ok_or(Fault::Damaged)?;
    let (version, body) = checked.split_first().ok_or(Fault::Damaged)?;
    if *version != VERSION {
        return Err(Fault::Mismatched(format!(
            "its format has version {version}, and only {VERSION} is known"
        )));
    }
    let check = |(schema, stored_key, ..): &Heading| {
        if *schema != settings.schema_version {
            return Err(format!(
                "its schema has version {schema}, and this cache's has {}",
                settings.schema_version
            ));
        }
        if stored_key == key { Ok(()) } else { Err("its key is of another type".to_owned()) }
    };
    let ((_, _, life, is_own_life, weight, pinned, own_tags, tags), value) =
        read_with_heading(body, settings, check).map_err(Fault::Mismatched)?;
    let terms = Terms {
        life: life.map(Duration::from_millis),
        is_own_life,
        weight,
        pinned,
        own_tags: own_tags.into_iter().map(Tag::from_hash).collect(),
        tags: tags.map(|tags| tags.into_iter().map(Tag::from_hash).collect()),
    };
    Ok((value, terms))
}
