//! The serializer.

use std::any::type_name;
use std::fmt::{self, Display};
use std::io::Write;
use std::rc::Rc;

use ciborium_ll::{Decoder, Encoder, Header, simple, tag};
use serde::ser::{self, Serialize, Serializer};

use super::error::Error;
use super::format::{MAX_DEPTH, NameSource, OPEN_MAP, SOME, after_notes, too_deep};
use super::output::Output;
use super::type_names::TypeNames;

type Written = Result<(), Error>;

pub(in crate::snapshot) struct Writer<'b> {
    output: Output<'b>,
    type_names: &'b mut TypeNames,
    depth: usize,
    /// The type that is being written, in full and as its note names it.
    current_type: &'static str,
    current_name: Option<Rc<str>>,
}

impl<'b> Writer<'b> {
    /// Appends to `bytes`.
    pub(in crate::snapshot) fn new(bytes: &'b mut Vec<u8>, type_names: &'b mut TypeNames) -> Self {
        Self::with_limit(bytes, type_names, usize::MAX)
    }

    /// As [`Writer::new`], but a write fails if it would append more than `limit` bytes in all.
    pub(in crate::snapshot) fn with_limit(
        bytes: &'b mut Vec<u8>,
        type_names: &'b mut TypeNames,
        limit: usize,
    ) -> Self {
        let output = Output::new(bytes, limit);
        Self { output, type_names, depth: 0, current_type: "", current_name: None }
    }

    /// Whether any write has failed because of the limit.
    pub(in crate::snapshot) fn has_overflowed(&self) -> bool {
        self.output.has_overflowed()
    }

    pub(in crate::snapshot) fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        if self.depth == MAX_DEPTH {
            return Err(too_deep());
        }
        self.enter_type(type_name::<T>())?;
        self.depth += 1;
        let written = value.serialize(&mut *self);
        self.depth -= 1;
        written.map_err(Error::within::<T>)
    }

    fn enter_type(&mut self, type_name: &'static str) -> Written {
        let name = self.type_names.of(type_name);
        if let Some(name) = &name {
            self.note_name(NameSource::Rust, name)?;
        }
        self.current_type = type_name;
        self.current_name = name;
        Ok(())
    }

    /// Notes the name that serde gives the current type, if that says anything new.
    fn serde_name(&mut self, name: &str) -> Result<&mut Self, Error> {
        let rust_name = self.current_name.as_ref().and_then(|name| name.split('<').next());
        // Under `tag` with `content`, serde gives a variant's name as a struct's, and a variant may have an alias.
        if rust_name != Some(name) && !self.current_type.contains("__AdjacentlyTagged") {
            self.note_name(NameSource::Serde, name)?;
        }
        Ok(self)
    }

    fn note_name(&mut self, source: NameSource, name: &str) -> Written {
        self.header(Header::Tag(source as u64))?;
        self.header(Header::Array(Some(2)))?;
        self.serialize_str(name)
    }

    fn header(&mut self, header: Header) -> Written {
        Encoder::from(&mut self.output).push(header).map_err(Error::new)
    }

    /// Puts a header in front of what has been written from `start` on.
    fn insert_header(&mut self, start: usize, header: Header) -> Written {
        let end = self.output.bytes().len();
        self.header(header)?;
        self.output.move_back(end, start);
        Ok(())
    }

    /// A negative number `n` is given as `-1 - n`, as CBOR has it.
    fn integer(&mut self, is_negative: bool, number: u128) -> Written {
        match u64::try_from(number) {
            Ok(number) if is_negative => self.header(Header::Negative(number)),
            Ok(number) => self.header(Header::Positive(number)),
            Err(_) => {
                self.header(Header::Tag(if is_negative { tag::BIGNEG } else { tag::BIGPOS }))?;
                self.serialize_bytes(&number.to_be_bytes())
            }
        }
    }

    fn variant(&mut self, enum_name: &str, variant: &str) -> Result<&mut Self, Error> {
        self.serde_name(enum_name)?.header(Header::Map(Some(1)))?;
        self.serialize_str(variant).map(|()| self)
    }
}

macro_rules! widen {
    ($wider:ident: $($method:ident $type:ty),*) => {$(
        fn $method(self, value: $type) -> Written {
            self.$wider(value.into())
        }
    )*};
}

impl<'w, 'b> Serializer for &'w mut Writer<'b> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Items<'w, 'b>;
    type SerializeTuple = Items<'w, 'b>;
    type SerializeTupleStruct = Items<'w, 'b>;
    type SerializeTupleVariant = Items<'w, 'b>;
    type SerializeMap = Items<'w, 'b>;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    widen!(serialize_u128: serialize_u8 u8, serialize_u16 u16, serialize_u32 u32, serialize_u64 u64);
    widen!(serialize_i128: serialize_i8 i8, serialize_i16 i16, serialize_i32 i32, serialize_i64 i64);
    widen!(serialize_f64: serialize_f32 f32);

    fn serialize_u128(self, value: u128) -> Written {
        self.integer(false, value)
    }

    fn serialize_i128(self, value: i128) -> Written {
        self.integer(value < 0, value.max(!value).cast_unsigned())
    }

    fn serialize_f64(self, value: f64) -> Written {
        self.header(Header::Float(value))
    }

    fn serialize_bool(self, value: bool) -> Written {
        self.header(Header::Simple(if value { simple::TRUE } else { simple::FALSE }))
    }

    fn serialize_char(self, value: char) -> Written {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, value: &str) -> Written {
        self.header(Header::Text(Some(value.len())))?;
        self.output.write_all(value.as_bytes()).map_err(Error::new)
    }

    /// Serde's own method would build the whole string first, whatever the limit.
    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Written {
        let start = self.output.bytes().len();
        fmt::write(&mut self.output, format_args!("{value}"))
            .map_err(|_| Error::new("the type's `Display` failed"))?;
        let len = self.output.bytes().len() - start;
        self.insert_header(start, Header::Text(Some(len)))
    }

    fn serialize_bytes(self, value: &[u8]) -> Written {
        self.header(Header::Bytes(Some(value.len())))?;
        self.output.write_all(value).map_err(Error::new)
    }

    fn serialize_none(self) -> Written {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        let start = self.output.bytes().len();
        self.value(value)?;
        if let Ok(Header::Simple(simple::NULL) | Header::Tag(SOME)) =
            Decoder::from(after_notes(&self.output.bytes()[start..])).pull()
        {
            self.insert_header(start, Header::Tag(SOME))?;
        }
        Ok(())
    }

    fn serialize_unit(self) -> Written {
        self.header(Header::Simple(simple::NULL))
    }

    fn serialize_unit_struct(self, name: &str) -> Written {
        self.serde_name(name)?.serialize_unit()
    }

    fn serialize_unit_variant(self, name: &str, _: u32, variant: &str) -> Written {
        self.serde_name(name)?.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Written {
        self.serde_name(name)?.value(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Written {
        self.variant(name, variant)?.value(value)
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Items<'w, 'b>, Error> {
        self.header(Header::Array(len)).map(|()| Items { writer: self, declared: len, count: 0 })
    }

    /// A tuple declares no length, which tells it from a collection, whose order may change.
    fn serialize_tuple(self, _: usize) -> Result<Items<'w, 'b>, Error> {
        self.serialize_seq(None)
    }

    fn serialize_tuple_struct(self, name: &str, len: usize) -> Result<Items<'w, 'b>, Error> {
        self.serde_name(name)?.serialize_tuple(len)
    }

    fn serialize_tuple_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        len: usize,
    ) -> Result<Items<'w, 'b>, Error> {
        self.variant(name, variant)?.serialize_tuple(len)
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Items<'w, 'b>, Error> {
        if len.is_none() {
            self.header(Header::Tag(OPEN_MAP))?;
        }
        self.header(Header::Map(len)).map(|()| Items { writer: self, declared: len, count: 0 })
    }

    fn serialize_struct(self, name: &str, _: usize) -> Result<Self, Error> {
        self.serde_name(name)?.header(Header::Map(None)).map(|()| self)
    }

    fn serialize_struct_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Self, Error> {
        self.variant(name, variant)?.header(Header::Map(None)).map(|()| self)
    }
}

/// The elements of an array, or the entries of a map.
pub(in crate::snapshot) struct Items<'w, 'b> {
    writer: &'w mut Writer<'b>,
    declared: Option<usize>,
    count: usize,
}

macro_rules! write_items {
    ($($trait:ident $method:ident $({ $extra:item })?),*) => {$(
        impl ser::$trait for Items<'_, '_> {
            type Ok = ();
            type Error = Error;

            $($extra)?

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
                self.count += 1;
                self.writer.value(value)
            }

            fn end(self) -> Written {
                match self.declared {
                    None => self.writer.header(Header::Break),
                    Some(len) if len == self.count => Ok(()),
                    Some(_) => Err(Error::new("it has another number of items than it declares")),
                }
            }
        }
    )*};
}

write_items! {
    SerializeSeq serialize_element,
    SerializeTuple serialize_element,
    SerializeTupleStruct serialize_field,
    SerializeTupleVariant serialize_field,
    SerializeMap serialize_value {
        fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Written {
            self.writer.value(key)
        }
    }
}

macro_rules! write_fields {
    ($($trait:ident),*) => {$(
        impl ser::$trait for &mut Writer<'_> {
            type Ok = ();
            type Error = Error;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Written {
                self.serialize_str(name)?;
                self.value(value)
            }

            fn skip_field(&mut self, name: &str) -> Written {
                self.header(Header::Simple(simple::UNDEFINED))?;
                self.serialize_str(name)
            }

            fn end(self) -> Written {
                self.header(Header::Break)
            }
        }
    )*};
}

write_fields!(SerializeStruct, SerializeStructVariant);

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    const LIMIT: usize = 1_000;

    /// Returns the bytes, and whether the limit stopped the write.
    fn write<T: Serialize + ?Sized>(value: &T) -> (Vec<u8>, bool) {
        let mut bytes = Vec::new();
        let mut type_names = TypeNames::default();
        let mut writer = Writer::with_limit(&mut bytes, &mut type_names, LIMIT);
        let has_failed = writer.value(value).is_err();
        assert_eq!(has_failed, writer.has_overflowed());
        assert!(bytes.capacity() <= LIMIT, "{} bytes", bytes.capacity());
        (bytes, has_failed)
    }

    #[test]
    fn a_value_may_fill_the_limit_exactly() {
        const HEADER_LEN: usize = 3;
        for (len, overflows) in [(LIMIT - HEADER_LEN, false), (LIMIT - HEADER_LEN + 1, true)] {
            let text = "x".repeat(len);
            assert_eq!(write(&text).1, overflows);
            assert_eq!(write(&format_args!("{text}")).1, overflows);
            assert_eq!(write(&vec![1_u8; len]).1, overflows);
        }
    }

    #[test]
    fn displayed_text_is_written_as_a_string_is_and_stops_at_the_limit() {
        struct Endless;

        impl Display for Endless {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                (0..=LIMIT).try_for_each(|_| f.write_str("x"))?;
                panic!("the limit did not stop it");
            }
        }

        let number = 12;
        assert_eq!(write(&(1, format_args!("a{number:30}"))), write(&(1, format!("a{number:30}"))));
        assert!(write(&format_args!("{Endless}")).1);
    }
}
