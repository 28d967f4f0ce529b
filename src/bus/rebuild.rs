//! Making an owned key from a borrowed one, when all that the borrowed one can do is be hashed.
//!
//! `Cache::invalidate` takes any `Q` that hashes as the key does, and peers need the key even if it is not held here.
//! What `Hash` writes for strings, integers, and the tuples, structs, enums and lists made of them, is their fields in
//! order, so serde can read a key back from it. The standard library does not promise that layout. So the result is
//! only a candidate, which the caller must compare with the borrowed key.

use std::hash::Hasher;

use serde::de::value::Error;
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, Error as _, IntoDeserializer,
    SeqAccess, VariantAccess, Visitor,
};

/// A limit on the nesting of a key, for the sake of the stack.
const MAX_DEPTH: usize = 64;
/// For how many numbers both guesses are tried. The 2 in `(2, 7)` looks like the length of an array.
const MAX_DOUBTFUL_LENGTHS: u8 = 4;
/// `str` writes this after its bytes. It is never part of UTF-8.
const END_OF_STR: u8 = 0xff;

/// All that a key has written to a hasher.
#[derive(Default)]
pub(super) struct HashInput(Vec<u8>);

impl Hasher for HashInput {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        0
    }
}

impl HashInput {
    pub(super) fn candidates<K: DeserializeOwned>(&self) -> impl Iterator<Item = K> {
        (0..1 << MAX_DOUBTFUL_LENGTHS).filter_map(|not_lengths| {
            K::deserialize(&mut Reader { rest: &self.0, depth: 0, not_lengths }).ok()
        })
    }
}

struct Reader<'de> {
    rest: &'de [u8],
    depth: usize,
    /// A bit for each of the next numbers that may or may not be a length. It is set to guess that one is not.
    not_lengths: u8,
}

fn unreadable() -> Error {
    Error::custom("the hash is not the key's fields")
}

impl<'de> Reader<'de> {
    fn bytes(&mut self, len: usize) -> Result<&'de [u8], Error> {
        self.rest.split_off(..len).ok_or_else(unreadable)
    }

    fn array<const LEN: usize>(&mut self) -> Result<[u8; LEN], Error> {
        self.bytes(LEN)?.try_into().map_err(|_| unreadable())
    }

    /// The length of a slice, if one is next. An array has one too, though serde calls it a tuple.
    fn length(&mut self, is_right: impl FnOnce(usize, usize) -> bool) -> Option<usize> {
        let (len, rest) = self.rest.split_first_chunk()?;
        let len = usize::from_ne_bytes(*len);
        is_right(len, rest.len()).then(|| self.rest = rest).map(|()| len)
    }

    /// As `length`, where there need not be one.
    fn optional_length(&mut self, is_right: impl FnOnce(usize, usize) -> bool) -> Option<usize> {
        let rest = self.rest;
        let not_lengths = self.not_lengths;
        let len = self.length(is_right)?;
        self.not_lengths >>= 1;
        if not_lengths & 1 == 1 {
            self.rest = rest;
            return None;
        }
        Some(len)
    }

    fn discriminant(&mut self) -> Result<u32, Error> {
        isize::from_ne_bytes(self.array()?).try_into().map_err(|_| unreadable())
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        self.depth += 1;
        let value = if self.depth > MAX_DEPTH { Err(unreadable()) } else { read(self) };
        self.depth -= 1;
        value
    }

    fn fields<V: Visitor<'de>>(&mut self, left: usize, visitor: V) -> Result<V::Value, Error> {
        self.nested(|reader| visitor.visit_seq(Fields { reader, left }))
    }
}

macro_rules! read_integers {
    ($($method:ident $visit:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit(<$type>::from_ne_bytes(self.array()?))
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Reader<'de> {
    type Error = Error;

    read_integers! {
        deserialize_u8 visit_u8 u8, deserialize_u16 visit_u16 u16, deserialize_u32 visit_u32 u32,
        deserialize_u64 visit_u64 u64, deserialize_u128 visit_u128 u128,
        deserialize_i8 visit_i8 i8, deserialize_i16 visit_i16 i16, deserialize_i32 visit_i32 i32,
        deserialize_i64 visit_i64 i64, deserialize_i128 visit_i128 i128
    }

    serde::forward_to_deserialize_any! { f32 f64 str string map identifier ignored_any }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let len = self.rest.iter().position(|byte| *byte == END_OF_STR).ok_or_else(unreadable)?;
        visitor.visit_str(str::from_utf8(&self.bytes(len + 1)?[..len]).map_err(|_| unreadable())?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self.array()? != [0])
    }

    fn deserialize_char<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor
            .visit_char(char::from_u32(u32::from_ne_bytes(self.array()?)).ok_or_else(unreadable)?)
    }

    /// Bytes with no length before them, as of a UUID, are taken to be all that is left.
    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let len = self.optional_length(|len, left| len <= left).unwrap_or(self.rest.len());
        visitor.visit_bytes(self.bytes(len)?)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.discriminant()? == 0 {
            visitor.visit_none()
        } else {
            self.nested(|reader| visitor.visit_some(reader))
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.nested(|reader| visitor.visit_newtype_struct(reader))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let len = self.length(|len, left| len <= left).ok_or_else(unreadable)?;
        self.fields(len, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.optional_length(|found, _| found == len);
        self.fields(len, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.fields(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.fields(fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.nested(|reader| visitor.visit_enum(reader))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

struct Fields<'r, 'de> {
    reader: &'r mut Reader<'de>,
    left: usize,
}

impl<'de> SeqAccess<'de> for Fields<'_, 'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        seed.deserialize(&mut *self.reader).map(Some)
    }
}

impl<'de> EnumAccess<'de> for &mut Reader<'de> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Error> {
        Ok((seed.deserialize(self.discriminant()?.into_deserializer())?, self))
    }
}

impl<'de> VariantAccess<'de> for &mut Reader<'de> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.fields(len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.fields(fields.len(), visitor)
    }
}
