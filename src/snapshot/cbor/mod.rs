//! Serde's data model as CBOR, so that what is written is read back as it was or not at all.
//!
//! The ciborium crate encodes each item's header. Its own mapping from serde is not used, for three reasons. It loses
//! `Some(None)` and the names of types. It reads a tuple or a struct as a smaller one. And it asks types for their
//! compact form, which serde cannot read back under `flatten`, `tag` or `untagged`. The parent module specifies this
//! mapping.

mod digest;
mod error;
mod extent;
mod format;
mod item;
mod output;
mod read;
mod type_names;
mod write;

pub(super) use error::Error;
pub(super) use extent::starts_with_items;
pub(super) use format::NameSource;
pub(super) use item::{Field, Fields, Item, Items, Parts};
pub(super) use read::{Reader, UnknownFields};
pub(super) use type_names::TypeNames;
pub(super) use write::Writer;
