//! An error for serde that never quotes a key or a value.
//!
//! Serde's own messages show the data that they are about, and so may those of a type's `Serialize` or `Deserialize`.
//! So this error keeps only text that is part of the program: the names of types, fields and variants.

use std::fmt::{self, Display};

use serde::de::{self, Expected, Unexpected};
use serde::ser;

#[derive(Debug)]
pub(in crate::snapshot) struct Error {
    cause: Cause,
    /// The innermost type that was being read or written.
    type_name: Option<&'static str>,
}

#[derive(Debug)]
enum Cause {
    DuplicateField(&'static str),
    UnknownField,
    Other(Box<str>),
}

impl Error {
    /// `message` must hold no part of a key or a value.
    pub(in crate::snapshot) fn new(message: impl Display) -> Self {
        Self::of(Cause::Other(message.to_string().into()))
    }

    pub(super) fn malformed() -> Self {
        Self::new("its CBOR is malformed")
    }

    fn of(cause: Cause) -> Self {
        Self { cause, type_name: None }
    }

    pub(super) fn within<T: ?Sized>(mut self) -> Self {
        self.type_name.get_or_insert(std::any::type_name::<T>());
        self
    }

    /// The field that a struct was given twice, if that is what went wrong.
    pub(in crate::snapshot) fn duplicated_field(&self) -> Option<&'static str> {
        if let Cause::DuplicateField(name) = self.cause { Some(name) } else { None }
    }

    pub(in crate::snapshot) fn is_unknown_field(&self) -> bool {
        matches!(self.cause, Cause::UnknownField)
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Cause::DuplicateField(name) => write!(f, "it has the field `{name}` twice")?,
            Cause::UnknownField => f.write_str("it has a field that the type does not take")?,
            Cause::Other(message) => f.write_str(message)?,
        }
        match self.type_name {
            Some(name) => write!(f, " (in `{name}`)"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

impl ser::Error for Error {
    fn custom<T: Display>(_: T) -> Self {
        Self::new("the type's `Serialize` failed")
    }
}

impl de::Error for Error {
    fn custom<T: Display>(_: T) -> Self {
        Self::new("the type's `Deserialize` refused it")
    }

    fn invalid_type(_: Unexpected<'_>, _: &dyn Expected) -> Self {
        Self::new("it has another kind of item than the type takes")
    }

    fn invalid_value(_: Unexpected<'_>, _: &dyn Expected) -> Self {
        Self::new("it has a value that the type cannot hold")
    }

    fn invalid_length(_: usize, _: &dyn Expected) -> Self {
        Self::new("it has another number of items than the type takes")
    }

    fn unknown_variant(_: &str, variants: &'static [&'static str]) -> Self {
        Self::new(format_args!("it has a variant that is none of {variants:?}"))
    }

    fn unknown_field(_: &str, _: &'static [&'static str]) -> Self {
        Self::of(Cause::UnknownField)
    }

    fn missing_field(name: &'static str) -> Self {
        Self::new(format_args!("it lacks the field `{name}`"))
    }

    fn duplicate_field(name: &'static str) -> Self {
        Self::of(Cause::DuplicateField(name))
    }
}
