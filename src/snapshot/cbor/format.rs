//! What the serializer and the deserializer agree on.
//!
//! An item may follow *notes*, which say what type it came from. The deserializer passes over them.

use ciborium_ll::{Decoder, Header};

use super::error::Error;

/// The CBOR tag for a `Some` whose content would otherwise be read as `None`.
pub(super) const SOME: u64 = 0x3268;
/// The last note of a map of unknown length, which tells it from a struct.
pub(super) const OPEN_MAP: u64 = 0x326b;
/// How deeply values may nest. Each `Some` and newtype counts as a level.
pub(super) const MAX_DEPTH: usize = 512;

pub(super) fn too_deep() -> Error {
    Error::new(format_args!("it is nested more than {MAX_DEPTH} deep"))
}

/// A note that names an item's type.
#[derive(Clone, Copy)]
pub(in crate::snapshot) struct Name<'b> {
    pub(in crate::snapshot) source: NameSource,
    pub(in crate::snapshot) text: &'b str,
}

/// Where a name comes from. Each variant is the CBOR tag of such a note.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::snapshot) enum NameSource {
    Rust = 0x3269,
    Serde = 0x326a,
}

impl<'b> Name<'b> {
    /// The name that `bytes` start with, and what follows it.
    pub(super) fn split_from(mut bytes: &'b [u8]) -> Option<(Self, &'b [u8])> {
        let tag = take_tag(&mut bytes)?;
        let sources = [NameSource::Rust, NameSource::Serde];
        let source = sources.into_iter().find(|source| *source as u64 == tag)?;
        let mut decoder = Decoder::from(&mut bytes);
        let (Ok(Header::Array(Some(2))), Ok(Header::Text(Some(len)))) =
            (decoder.pull(), decoder.pull())
        else {
            return None;
        };
        let (text, rest) = bytes.split_at_checked(len)?;
        Some((Self { source, text: str::from_utf8(text).ok()? }, rest))
    }

    /// The name of the type, and then those of its parameters.
    pub(in crate::snapshot) fn words(self) -> impl Iterator<Item = &'b str> {
        self.text.split(['<', ',', '>']).filter(|word| !word.is_empty())
    }
}

fn take_tag(bytes: &mut &[u8]) -> Option<u64> {
    const MAJOR_TYPE_OF_TAGS: u8 = 6;
    // Most items have no tag, and this spares them a second decoding.
    if bytes.first()? >> 5 != MAJOR_TYPE_OF_TAGS {
        return None;
    }
    if let Ok(Header::Tag(tag)) = Decoder::from(bytes).pull() { Some(tag) } else { None }
}

pub(super) fn after_names(mut bytes: &[u8]) -> &[u8] {
    while let Some((_, rest)) = Name::split_from(bytes) {
        bytes = rest;
    }
    bytes
}

pub(super) fn after_notes(bytes: &[u8]) -> &[u8] {
    let item = after_names(bytes);
    let mut rest = item;
    if take_tag(&mut rest) == Some(OPEN_MAP) { rest } else { item }
}
