//! Checking that a key or value is of the type that it was saved from.
//!
//! That a type can read an item proves little. Serde fills in a missing `Option`, drops a field that it does not know,
//! and reads `Cents` from `Dollars`. Under `flatten`, `tag` and `untagged` it does so out of the deserializer's sight.
//! A serializer sees far more, so each value that is read is *rewritten*: it is serialized again, and must show the
//! same names of types and fields as the saved item. That is its *shape*.
//!
//! | Step | Runs when | Module |
//! |---|---|---|
//! | Compare the bytes | always, and is enough for most values of an unchanged type | this one |
//! | Compare the shapes | the bytes differ, as when a `HashMap` has a new order | `compare`, `names`, `pairing` |
//! | Ask if the type reads a field | the shapes differ, as under `alias` or `skip_deserializing` | `probe` |

mod compare;
mod names;
mod pairing;
mod probe;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cbor::{Error, Item, Reader, TypeNames, UnknownFields, Writer};
use crate::cache::SnapshotSettings;
use compare::Comparison;
pub(super) use probe::Role;
use probe::{Answers, Prober};

/// Reads the keys and values of one snapshot.
pub(super) struct ShapeChecker<'s> {
    settings: &'s SnapshotSettings,
    type_names: TypeNames,
    rewritten: Vec<u8>,
    answers: Answers,
}

impl<'s> ShapeChecker<'s> {
    pub(super) fn new(settings: &'s SnapshotSettings) -> Self {
        Self {
            settings,
            type_names: TypeNames::default(),
            rewritten: Vec::new(),
            answers: Answers::default(),
        }
    }

    pub(super) fn read<T: Serialize + DeserializeOwned>(
        &mut self,
        reader: &mut Reader<'_>,
        role: Role,
    ) -> Result<T, Error> {
        let (value, saved) = reader.value_and_bytes::<T>()?;
        let saved = Item(saved);
        self.rewritten.clear();
        Writer::new(&mut self.rewritten, &mut self.type_names).value(&value)?;
        let rewritten = Item(&self.rewritten);
        if saved != rewritten {
            let prober = Prober {
                saved,
                rewritten_len: self.rewritten.len(),
                measure: rewritten_len::<T>,
                type_names: &mut self.type_names,
                answers: &mut self.answers,
            };
            Comparison::new(self.settings, role, prober).items(saved, rewritten)?;
        }
        Ok(value)
    }
}

fn rewritten_len<T: Serialize + DeserializeOwned>(
    item: &[u8],
    type_names: &mut TypeNames,
) -> Result<usize, Error> {
    let value: T = Reader::new(item).value(UnknownFields::Allow)?;
    let mut rewritten = Vec::new();
    Writer::new(&mut rewritten, type_names).value(&value)?;
    Ok(rewritten.len())
}
