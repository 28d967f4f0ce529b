//! Metadata that releases may add to a snapshot or an entry, with no new format version.
//!
//! It is a map with integer keys. A reader may ignore an unknown key unless that is negative.

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};

use super::cbor::{Error, Reader, UnknownFields, Writer};
use crate::tags::{OwnTags, Tag};

/// The hashes of the tags that an entry was given for itself.
const OWN_TAGS: i64 = 1;

#[derive(Default)]
pub(super) struct Extensions {
    pub(super) own_tags: OwnTags,
    /// Whether there is one that this release does not know and may not ignore.
    needs_later_release: bool,
}

pub(super) fn write(writer: &mut Writer<'_>, own_tags: OwnTags) -> Result<(), Error> {
    let tags = (!own_tags.is_empty())
        .then(|| (OWN_TAGS, Vec::from_iter(own_tags.iter().map(Tag::to_hash))));
    writer.value(&BTreeMap::from_iter(tags))
}

/// Returns `None` if this release cannot do without something that it does not know.
pub(super) fn read(reader: &mut Reader<'_>) -> Result<Option<Extensions>, Error> {
    let extensions: Extensions = reader.value(UnknownFields::Allow)?;
    Ok(Some(extensions).filter(|extensions| !extensions.needs_later_release))
}

impl<'de> Deserialize<'de> for Extensions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Extensions {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map of extensions")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(key) = map.next_key::<i64>()? {
            if key == OWN_TAGS {
                self.own_tags =
                    map.next_value::<Vec<u64>>()?.into_iter().map(Tag::from_hash).collect();
            } else {
                map.next_value::<IgnoredAny>()?;
                self.needs_later_release |= key < 0;
            }
        }
        Ok(self)
    }
}
