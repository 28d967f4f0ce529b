//! Looking into an encoded item without knowing its type, one level at a time.

use ciborium_ll::{Decoder, Header, simple};
use serde::de::{Deserialize, IgnoredAny};

use super::error::Error;
use super::format::{Name, OPEN_MAP, SOME, after_names, after_notes};
use super::read::Reader;

/// The bytes of one well-formed item, with its notes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::snapshot) struct Item<'b>(pub(in crate::snapshot) &'b [u8]);

pub(in crate::snapshot) enum Parts<'b> {
    None,
    /// Items whose positions matter.
    Tuple(Items<'b>),
    /// Items that may be written in another order each time, as those of a `HashSet` are.
    Collection(Items<'b>),
    /// A map of known length, whose keys are data. A variant with content is such a map, with one key.
    Map(Fields<'b>),
    /// A struct, or a map of unknown length, which is how serde writes a struct that uses `flatten`.
    Fields(Fields<'b>),
}

pub(in crate::snapshot) struct Fields<'b> {
    pub(in crate::snapshot) list: Vec<Field<'b>>,
    /// If not, the keys may be data.
    pub(in crate::snapshot) is_struct: bool,
    /// What follows the last field, which is the byte that ends a map of unknown length.
    pub(in crate::snapshot) end: &'b [u8],
}

#[derive(Clone, Copy)]
pub(in crate::snapshot) struct Field<'b> {
    pub(in crate::snapshot) key: Item<'b>,
    /// `None` if `skip_serializing_if` left the field out.
    pub(in crate::snapshot) value: Option<Item<'b>>,
}

impl<'b> Item<'b> {
    pub(in crate::snapshot) const NULL: Self = Self(b"\xf6");

    /// Outermost first. A newtype is written as its content, so it adds a name to those of the content.
    pub(in crate::snapshot) fn names(self) -> impl Iterator<Item = Name<'b>> {
        std::iter::successors(Name::split_from(self.0), |(_, rest)| Name::split_from(rest))
            .map(|(name, _)| name)
    }

    pub(in crate::snapshot) fn without_notes(self) -> Self {
        Self(after_notes(self.0))
    }

    pub(in crate::snapshot) fn text(self) -> Option<&'b str> {
        <&str>::deserialize(&mut Reader::new(self.0)).ok()
    }

    pub(in crate::snapshot) fn parts(self) -> Result<Parts<'b>, Error> {
        let is_open_map = starts_with(after_names(self.0), Header::Tag(OPEN_MAP));
        let mut content = after_notes(self.0);
        Ok(match Decoder::from(&mut content).pull().map_err(|_| Error::malformed())? {
            Header::Array(None) | Header::Tag(SOME) => Parts::Tuple(Items(content)),
            Header::Array(Some(_)) => Parts::Collection(Items(content)),
            Header::Map(len) => {
                let mut items = Items(content);
                let list = Vec::from_iter(std::iter::from_fn(|| items.next_field()));
                let is_struct = len.is_none() && !is_open_map;
                let fields = Fields { list, is_struct, end: items.0 };
                if len.is_some() { Parts::Map(fields) } else { Parts::Fields(fields) }
            }
            _ => Parts::None,
        })
    }
}

fn starts_with(bytes: &[u8], header: Header) -> bool {
    Decoder::from(bytes).pull().is_ok_and(|first| first == header)
}

/// Items in a row, up to the end of the bytes or of a collection of unknown length.
pub(in crate::snapshot) struct Items<'b>(&'b [u8]);

impl<'b> Items<'b> {
    fn next_field(&mut self) -> Option<Field<'b>> {
        if starts_with(self.0, Header::Simple(simple::UNDEFINED)) {
            Decoder::from(&mut self.0).pull().ok()?;
            return Some(Field { key: self.next()?, value: None });
        }
        Some(Field { key: self.next()?, value: Some(self.next()?) })
    }
}

impl<'b> Iterator for Items<'b> {
    type Item = Item<'b>;

    fn next(&mut self) -> Option<Item<'b>> {
        if self.0.is_empty() || starts_with(self.0, Header::Break) {
            return None;
        }
        let (IgnoredAny, item) = Reader::new(self.0).value_and_bytes().ok()?;
        self.0 = &self.0[item.len()..];
        Some(Item(item))
    }
}
