//! The deserializer. Each method refuses an item of another kind than it was asked for.

use ciborium_ll::{Decoder, Header, simple, tag};
use serde::de::value::SeqDeserializer;
use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, IntoDeserializer, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::error::Error;
use super::format::{MAX_DEPTH, SOME, after_notes, too_deep};

/// The name under which `serde_json`'s `RawValue` writes a struct of one field. It asks for a newtype of that name, but
/// takes only the struct.
const RAW_JSON: &str = "$serde_json::private::RawValue";

/// What to do about a saved field that its struct does not take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::snapshot) enum UnknownFields {
    Refuse,
    /// Allow it if the struct seems to have it still, under `skip_deserializing`. Only version 2 has the summaries
    /// that this goes by.
    AllowIfWriteOnly,
    /// Leave it to the caller to judge.
    Allow,
}

pub(in crate::snapshot) struct Reader<'de> {
    rest: &'de [u8],
    unknown_fields: UnknownFields,
    /// The length of `rest` at the start of the last item that was ignored.
    last_ignored: usize,
    depth: usize,
    is_human_readable: bool,
    pub(in crate::snapshot) has_refused_field: bool,
}

impl<'de> Reader<'de> {
    pub(in crate::snapshot) fn new(bytes: &'de [u8]) -> Self {
        Self {
            rest: bytes,
            unknown_fields: UnknownFields::Refuse,
            last_ignored: 0,
            depth: 0,
            is_human_readable: true,
            has_refused_field: false,
        }
    }

    /// For values that were written in serde's compact form.
    pub(in crate::snapshot) fn compact(bytes: &'de [u8]) -> Self {
        Self { is_human_readable: false, ..Self::new(bytes) }
    }

    pub(in crate::snapshot) fn value<T: Deserialize<'de>>(
        &mut self,
        unknown_fields: UnknownFields,
    ) -> Result<T, Error> {
        self.unknown_fields = unknown_fields;
        self.seed(std::marker::PhantomData)
    }

    /// The next value, and the bytes that it was read from. Unknown fields are left to the caller to judge.
    pub(in crate::snapshot) fn value_and_bytes<T: Deserialize<'de>>(
        &mut self,
    ) -> Result<(T, &'de [u8]), Error> {
        let start = self.rest;
        let value = self.value(UnknownFields::Allow)?;
        Ok((value, &start[..start.len() - self.rest.len()]))
    }

    pub(in crate::snapshot) fn end(self) -> Result<(), Error> {
        if self.rest.is_empty() { Ok(()) } else { Err(Error::new("a part of it was not read")) }
    }

    fn seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.nested(|reader| seed.deserialize(reader)).map_err(Error::within::<S::Value>)
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        // A variant that serde buffers is one level to write and two to read.
        if self.depth == 2 * MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth += 1;
        let value = read(self);
        self.depth -= 1;
        value
    }

    fn peek(&self) -> Result<Header, Error> {
        Decoder::from(after_notes(self.rest)).pull().map_err(|_| Error::malformed())
    }

    /// A length that this returns is backed by as many bytes, so a collection may reserve room for it.
    fn header(&mut self) -> Result<Header, Error> {
        self.rest = after_notes(self.rest);
        match Decoder::from(&mut self.rest).pull().map_err(|_| Error::malformed())? {
            Header::Array(Some(len)) | Header::Map(Some(len)) if len > self.rest.len() => {
                Err(Error::malformed())
            }
            header => Ok(header),
        }
    }

    fn bytes(&mut self, len: usize) -> Result<&'de [u8], Error> {
        self.rest.split_off(..len).ok_or_else(Error::malformed)
    }

    fn text(&mut self, len: usize) -> Result<&'de str, Error> {
        str::from_utf8(self.bytes(len)?).map_err(|_| Error::malformed())
    }

    fn big_integer(&mut self) -> Result<u128, Error> {
        let Header::Bytes(Some(len)) = self.header()? else { return Err(Error::malformed()) };
        self.bytes(len)?.try_into().map(u128::from_be_bytes).map_err(|_| Error::malformed())
    }

    fn mismatch(&self) -> Error {
        let found = match self.peek() {
            Ok(
                Header::Positive(_) | Header::Negative(_) | Header::Tag(tag::BIGPOS | tag::BIGNEG),
            ) => "an integer",
            Ok(Header::Float(_)) => "a float",
            Ok(Header::Text(_)) => "a string",
            Ok(Header::Bytes(_)) => "bytes",
            Ok(Header::Array(_)) => "a sequence",
            Ok(Header::Map(_)) => "a map or a struct",
            _ => "a boolean, a unit or an option",
        };
        Error::new(format_args!("it has {found} that the type does not take"))
    }
}

fn visit_negative<'de, V: Visitor<'de>>(complement: u128, visitor: V) -> Result<V::Value, Error> {
    let number = !i128::try_from(complement).map_err(|_| Error::malformed())?;
    match i64::try_from(number) {
        Ok(number) => visitor.visit_i64(number),
        Err(_) => visitor.visit_i128(number),
    }
}

macro_rules! read_if {
    ($($header:pat => $($method:ident($($ignored:ty),*))*;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, $(_: $ignored,)* visitor: V) -> Result<V::Value, Error> {
            match self.peek()? {
                $header => self.deserialize_any(visitor),
                _ => Err(self.mismatch()),
            }
        }
    )*)*};
}

impl<'de> Deserializer<'de> for &mut Reader<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.header()? {
            Header::Positive(number) => visitor.visit_u64(number),
            Header::Negative(complement) => visit_negative(complement.into(), visitor),
            Header::Tag(tag::BIGPOS) => visitor.visit_u128(self.big_integer()?),
            Header::Tag(tag::BIGNEG) => visit_negative(self.big_integer()?, visitor),
            Header::Float(number) => visitor.visit_f64(number),
            Header::Simple(simple::FALSE) => visitor.visit_bool(false),
            Header::Simple(simple::TRUE) => visitor.visit_bool(true),
            Header::Simple(simple::NULL) => visitor.visit_unit(),
            Header::Tag(SOME) => self.nested(|reader| visitor.visit_some(reader)),
            Header::Bytes(Some(len)) => visitor.visit_borrowed_bytes(self.bytes(len)?),
            Header::Text(Some(len)) => visitor.visit_borrowed_str(self.text(len)?),
            Header::Array(len) => read_array(self, len, visitor),
            Header::Map(len) => read_map(self, len, visitor),
            _ => Err(Error::malformed()),
        }
    }

    read_if! {
        Header::Positive(_) | Header::Negative(_) | Header::Tag(tag::BIGPOS | tag::BIGNEG) =>
            deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
            deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128();
        Header::Float(_) => deserialize_f64();
        Header::Simple(simple::FALSE | simple::TRUE) => deserialize_bool();
        Header::Simple(simple::NULL) => deserialize_unit() deserialize_unit_struct(&str);
        Header::Text(_) => deserialize_char() deserialize_str() deserialize_string();
        Header::Bytes(_) | Header::Array(_) => deserialize_bytes() deserialize_byte_buf();
        Header::Array(_) => deserialize_tuple(usize) deserialize_tuple_struct(&str, usize);
        Header::Map(_) => deserialize_map();
    }

    serde::forward_to_deserialize_any!(identifier);

    fn is_human_readable(&self) -> bool {
        self.is_human_readable
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.peek()? {
            Header::Float(number) if !number.is_nan() && f64::from(number as f32) != number => {
                Err(self.mismatch())
            }
            _ => self.deserialize_f64(visitor),
        }
    }

    /// A `Vec<u8>` may have been written as bytes by a `serialize_with`.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let Header::Bytes(Some(len)) = self.peek()? else {
            return self.deserialize_tuple(0, visitor);
        };
        self.header()?;
        SeqDeserializer::new(self.bytes(len)?.iter().copied()).deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.peek()? {
            Header::Simple(simple::NULL) => self.header().and_then(|_| visitor.visit_none()),
            Header::Tag(SOME) => self.deserialize_any(visitor),
            _ => self.nested(|reader| visitor.visit_some(reader)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        if name == RAW_JSON {
            return self.deserialize_map(visitor);
        }
        self.nested(|reader| visitor.visit_newtype_struct(reader))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &str,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let Header::Map(len) = self.peek()? else { return Err(self.mismatch()) };
        self.header()?;
        read_struct(self, len, name, fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.peek()? {
            Header::Text(_) => visitor.visit_enum(<&str>::deserialize(self)?.into_deserializer()),
            Header::Map(Some(1)) => self.header().and_then(|_| visitor.visit_enum(Variant(self))),
            _ => Err(self.mismatch()),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let start = self.rest.len();
        self.deserialize_any(visitor).inspect(|_| self.last_ignored = start)
    }
}

/// The elements of an array, or the entries of a map.
struct Items<'r, 'de> {
    reader: &'r mut Reader<'de>,
    /// `None` until the end of a collection that did not declare its length.
    left: Option<usize>,
    /// In version 2, the size of a struct's written fields, and how many it skipped.
    summary: Option<(usize, usize)>,
    /// Where the last key of a map starts.
    key: &'de [u8],
    /// The values that were taken, and the keys of those that were ignored.
    taken: usize,
    ignored: Vec<&'de [u8]>,
}

impl<'r, 'de> Items<'r, 'de> {
    fn new(reader: &'r mut Reader<'de>, len: Option<usize>) -> Self {
        Self { reader, left: len, summary: None, key: &[], taken: 0, ignored: Vec::new() }
    }

    /// Whether another item follows. If so, the caller must read it.
    fn advance(&mut self) -> Result<bool, Error> {
        while self.left.is_none() && self.reader.peek()? == Header::Simple(simple::UNDEFINED) {
            self.reader.header()?;
            if let Header::Text(_) = self.reader.peek()? {
                let _skipped_field = <&str>::deserialize(&mut *self.reader)?;
            } else {
                self.summary = Some(self.reader.seed(std::marker::PhantomData)?);
            }
        }
        if self.left.is_none() && self.reader.peek()? == Header::Break {
            self.reader.header()?;
            self.left = Some(0);
        }
        let has_more = self.left != Some(0);
        self.left = self.left.map(|left| left.saturating_sub(1));
        Ok(has_more)
    }

    fn end(&mut self) -> Result<(), Error> {
        if self.advance()? {
            Err(Error::new("it has more items than the type takes"))
        } else {
            Ok(())
        }
    }
}

fn read_array<'de, V: Visitor<'de>>(
    reader: &mut Reader<'de>,
    len: Option<usize>,
    visitor: V,
) -> Result<V::Value, Error> {
    let mut items = Items::new(reader, len);
    let value = visitor.visit_seq(&mut items)?;
    items.end().map(|()| value)
}

fn read_map<'de, V: Visitor<'de>>(
    reader: &mut Reader<'de>,
    len: Option<usize>,
    visitor: V,
) -> Result<V::Value, Error> {
    let mut items = Items::new(reader, len);
    let value = visitor.visit_map(&mut items)?;
    items.end().map(|()| value)
}

/// Serde ignores a field that a struct has lost in the same way as one under `skip_deserializing`. In version 2, the
/// second is assumed only if the struct has room for all that was written, and no field that it expects is missing.
fn read_struct<'de, V: Visitor<'de>>(
    reader: &mut Reader<'de>,
    len: Option<usize>,
    name: &str,
    fields: &[&str],
    visitor: V,
) -> Result<V::Value, Error> {
    let mut items = Items::new(reader, len);
    let value = visitor.visit_map(&mut items)?;
    items.end()?;
    let is_unchanged = |(size, skipped): (usize, usize)| {
        size <= size_of::<V::Value>() && items.taken.saturating_add(skipped) >= fields.len()
    };
    let allows_unknown_fields = match items.reader.unknown_fields {
        UnknownFields::Refuse => false,
        UnknownFields::AllowIfWriteOnly => items.summary.is_some_and(is_unchanged),
        UnknownFields::Allow => true,
    };
    if allows_unknown_fields {
        return Ok(value);
    }
    for entry in items.ignored {
        let mut entry = Reader::new(entry);
        let field = <&str>::deserialize(&mut entry)?;
        // `#[serde(tag)]` on a struct writes its name in a field that it never reads.
        if name.is_empty() || <&str>::deserialize(&mut entry).ok() != Some(name) {
            items.reader.has_refused_field = true;
            // Without a summary this may have been a map, whose keys are data.
            return Err(match items.summary {
                Some(_) => Error::new(format_args!("the type has lost the field `{field}`")),
                None => serde::de::Error::unknown_field(field, &[]),
            });
        }
    }
    Ok(value)
}

impl<'de> SeqAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.advance()?.then(|| self.reader.seed(seed)).transpose()
    }

    fn size_hint(&self) -> Option<usize> {
        self.left
    }
}

impl<'de> MapAccess<'de> for Items<'_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.key = self.reader.rest;
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let start = self.reader.rest.len();
        let value = self.reader.seed(seed)?;
        if self.reader.last_ignored == start {
            self.ignored.push(self.key);
        } else {
            self.taken += 1;
        }
        Ok(value)
    }

    fn size_hint(&self) -> Option<usize> {
        self.left
    }
}

/// The one entry of a map that stands for a variant with content.
struct Variant<'r, 'de>(&'r mut Reader<'de>);

impl<'de> EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Error> {
        Ok((self.0.seed(seed)?, self))
    }
}

impl<'de> VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        <()>::deserialize(self.0)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        self.0.seed(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.0.deserialize_tuple(len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.0.deserialize_struct("", fields, visitor)
    }
}
