//! The serializer.

use std::any::type_name;

use ciborium_ll::{Decoder, Encoder, Header, simple, tag};
use serde::ser::{self, Error as _, Serialize, Serializer};

use super::format::{Error, MAX_DEPTH, SOME, too_deep};

type Written = Result<(), Error>;

pub(in crate::snapshot) struct Writer<'b> {
    bytes: &'b mut Vec<u8>,
    depth: usize,
    /// The name and size of the type that is being written. It may be a pointer to the struct that comes next.
    current_type: (&'static str, usize),
}

impl<'b> Writer<'b> {
    /// Appends to `bytes`.
    pub(in crate::snapshot) fn new(bytes: &'b mut Vec<u8>) -> Self {
        Self { bytes, depth: 0, current_type: ("", 0) }
    }

    pub(in crate::snapshot) fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        if self.depth == MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth += 1;
        self.current_type = (type_name::<T>(), size_of_val(value));
        let written = value.serialize(&mut *self);
        self.depth -= 1;
        written
    }

    fn header(&mut self, header: Header) -> Written {
        Encoder::from(&mut *self.bytes).push(header).map_err(Error::custom)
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

    fn variant(&mut self, name: &str) -> Result<&mut Self, Error> {
        self.header(Header::Map(Some(1)))?;
        self.serialize_str(name).map(|()| self)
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
    type SerializeStruct = Fields<'w, 'b>;
    type SerializeStructVariant = Fields<'w, 'b>;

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
        self.header(Header::Text(Some(value.len())))
            .map(|()| self.bytes.extend_from_slice(value.as_bytes()))
    }

    fn serialize_bytes(self, value: &[u8]) -> Written {
        self.header(Header::Bytes(Some(value.len()))).map(|()| self.bytes.extend_from_slice(value))
    }

    fn serialize_none(self) -> Written {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        let start = self.bytes.len();
        self.value(value)?;
        if let Ok(Header::Simple(simple::NULL) | Header::Tag(SOME)) =
            Decoder::from(&self.bytes[start..]).pull()
        {
            let content = self.bytes.split_off(start);
            self.header(Header::Tag(SOME))?;
            self.bytes.extend(content);
        }
        Ok(())
    }

    fn serialize_unit(self) -> Written {
        self.header(Header::Simple(simple::NULL))
    }

    fn serialize_unit_struct(self, _: &str) -> Written {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Written {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Written {
        self.value(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Written {
        self.variant(variant)?.value(value)
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Items<'w, 'b>, Error> {
        self.header(Header::Array(len)).map(|()| Items { writer: self, declared: len, count: 0 })
    }

    fn serialize_tuple(self, len: usize) -> Result<Items<'w, 'b>, Error> {
        self.serialize_seq(Some(len))
    }

    fn serialize_tuple_struct(self, _: &str, len: usize) -> Result<Items<'w, 'b>, Error> {
        self.serialize_tuple(len)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        len: usize,
    ) -> Result<Items<'w, 'b>, Error> {
        self.variant(variant)?.serialize_tuple(len)
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Items<'w, 'b>, Error> {
        self.header(Header::Map(len)).map(|()| Items { writer: self, declared: len, count: 0 })
    }

    fn serialize_struct(self, name: &str, _: usize) -> Result<Fields<'w, 'b>, Error> {
        let (type_name, size) = self.current_type;
        let path = type_name.split('<').next().filter(|path| !path.starts_with('&'));
        let struct_size =
            (path.and_then(|path| path.rsplit("::").next()) == Some(name)).then_some(size);
        self.header(Header::Map(None))?;
        Ok(Fields { writer: self, struct_size, fields_size: 0, skipped: 0 })
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Fields<'w, 'b>, Error> {
        self.variant(variant)?.serialize_struct(name, 0)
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
                    Some(len) => Err(Error::custom(format_args!("it declares {len} items and has {}", self.count))),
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

/// The fields of a struct. They end with a summary, by which a reader judges a field that its type does not take.
pub(in crate::snapshot) struct Fields<'w, 'b> {
    writer: &'w mut Writer<'b>,
    /// The bytes that the struct takes in memory, if that is known, and those that its written fields do.
    struct_size: Option<usize>,
    fields_size: usize,
    skipped: usize,
}

macro_rules! write_fields {
    ($($trait:ident),*) => {$(
        impl ser::$trait for Fields<'_, '_> {
            type Ok = ();
            type Error = Error;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Written {
                // Serde passes a tag as a `str`, and a field that has `serialize_with` inside a wrapper of
                // another size.
if type_name::<T>() != "str" && !type_name::<T>().contains("__SerializeWith") { self.fields_size += size_of_val(value); }
                self.writer.serialize_str(name)?;
                self.writer.value(value)
            }

            fn skip_field(&mut self, _: &str) -> Written {
                self.skipped += 1;
                Ok(())
            }

            fn end(self) -> Written {
                self.writer.header(Header::Simple(simple::UNDEFINED))?;
                self.writer.value(&(self.struct_size.unwrap_or(self.fields_size), self.skipped))?;
                self.writer.header(Header::Break)
            }
        }
    )*};
}

write_fields!(SerializeStruct, SerializeStructVariant);
