//! Comparing the shape of a saved item with that of the rewritten one.
//!
//! Only names and fields count. Numbers, strings and the lengths of collections may differ, since a type is free to
//! change its data as it reads it.

use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;

use super::names;
use super::pairing::{Matched, alias_among, changed_elements};
use super::probe::Role;
use super::probe::{Answer, Prober, Question};
use crate::cache::SnapshotSettings;
use crate::snapshot::cbor::{Error, Field, Fields, Item, Parts};

type Compared = Result<(), Error>;

pub(super) struct Comparison<'c> {
    settings: &'c SnapshotSettings,
    role: Role,
    prober: Prober<'c>,
    /// A hash of the types, fields and variants on the way to the items that are being compared.
    place: u64,
    /// The innermost type on that way that has a name, for errors.
    owner: Option<&'c str>,
}

impl<'c> Comparison<'c> {
    pub(super) fn new(settings: &'c SnapshotSettings, role: Role, prober: Prober<'c>) -> Self {
        Self { settings, role, prober, place: 0, owner: None }
    }

    pub(super) fn items(&mut self, saved: Item<'c>, rewritten: Item<'c>) -> Compared {
        if saved == rewritten {
            return Ok(());
        }
        names::compare(saved, rewritten, self.settings)?;
        let owner = rewritten.names().last().map(|name| name.text).or(self.owner);
        let outer_owner = std::mem::replace(&mut self.owner, owner);
        let compared = self.inside(owner, |this| this.parts(saved, rewritten));
        self.owner = outer_owner;
        compared
    }

    fn inside<T>(&mut self, step: impl Hash, compare: impl FnOnce(&mut Self) -> T) -> T {
        let outer_place = self.place;
        self.place = FixedState::default().hash_one((outer_place, step));
        let compared = compare(self);
        self.place = outer_place;
        compared
    }

    fn parts(&mut self, saved: Item<'c>, rewritten: Item<'c>) -> Compared {
        let has_name = saved.names().next().is_some();
        match (saved.parts()?, rewritten.parts()?) {
            (Parts::Collection(saved), Parts::Collection(rewritten)) => {
                self.pairs(changed_elements(saved, rewritten)?)
            }
            (
                Parts::Tuple(saved) | Parts::Collection(saved),
                Parts::Tuple(rewritten) | Parts::Collection(rewritten),
            ) => self.pairs(saved.zip(rewritten)),
            (Parts::Map(saved), Parts::Map(rewritten) | Parts::Fields(rewritten)) => {
                let is_variant = has_name && saved.list.len() == 1;
                self.maps(&saved, &rewritten, is_variant)
            }
            (Parts::Fields(saved), Parts::Map(rewritten) | Parts::Fields(rewritten)) => {
                let keys = Vec::from_iter(saved.list.iter().map(|field| field.key));
                self.inside(keys, |this| this.fields(&saved, &rewritten))
            }
            _ => Ok(()),
        }
    }

    fn pairs(&mut self, pairs: impl IntoIterator<Item = (Item<'c>, Item<'c>)>) -> Compared {
        for (saved, rewritten) in pairs {
            self.items(saved, rewritten)?;
        }
        Ok(())
    }

    fn maps(&mut self, saved: &Fields<'c>, rewritten: &Fields<'c>, is_variant: bool) -> Compared {
        let Matched { kept, lost, gained } = Matched::by_key(saved, rewritten);
        // A key reads back as another if it is a variant with an alias, or if its own type has changed.
        for (saved, rewritten) in kept.into_iter().chain(lost.into_iter().zip(gained)) {
            let variant = is_variant.then_some(saved.key);
            self.inside(variant, |this| this.keys_and_values(saved, rewritten))?;
        }
        Ok(())
    }

    fn keys_and_values(&mut self, saved: Field<'c>, rewritten: Field<'c>) -> Compared {
        self.items(saved.key, rewritten.key)?;
        match (saved.value, rewritten.value) {
            (Some(saved), Some(rewritten)) => self.items(saved, rewritten),
            _ => Ok(()),
        }
    }

    fn fields(&mut self, saved: &Fields<'c>, rewritten: &Fields<'c>) -> Compared {
        let Matched { mut kept, lost, mut gained } = Matched::by_key(saved, rewritten);
        for field in lost {
            let Answer::Read(new_name) = self.ask(saved, field) else {
                return Err(self.unread(saved, field));
            };
            // The type reads a field that it does not write, so this may be an alias of one that seems new.
            if let Some(at) = alias_among(&gained, field, new_name) {
                kept.push((field, gained.remove(at)));
            }
        }
        if let Some(field) = gained.first()
            && !self.settings.allows_added_fields
        {
            return Err(self.added(saved, rewritten, *field));
        }
        for (old, new) in kept {
            self.field(saved, old, new)?;
        }
        Ok(())
    }

    fn field(&mut self, fields: &Fields<'c>, saved: Field<'c>, rewritten: Field<'c>) -> Compared {
        // Two keys that differ only in a field that is not read would become one.
        if self.role == Role::Key
            && saved.value != rewritten.value
            && self.ask(fields, saved) == Answer::Ignored
        {
            return Err(self.unread(fields, saved));
        }
        match self.inside(saved.key, |this| this.keys_and_values(saved, rewritten)) {
            // A field under `skip_deserializing` comes back as its default, which may have any shape.
            Err(_) if self.ask(fields, saved) == Answer::Ignored => Ok(()),
            compared => compared,
        }
    }

    fn ask(&mut self, fields: &Fields<'c>, field: Field<'c>) -> Answer {
        self.inside(field.key, |this| {
            this.prober.ask(Question { role: this.role, place: this.place }, fields, field.key)
        })
    }

    fn unread(&self, saved: &Fields<'c>, field: Field<'c>) -> Error {
        let field = described_field(field.key.text().filter(|_| saved.is_struct));
        Error::new(format_args!("{} does not read {field} that was saved", self.described_owner()))
    }

    fn added(&mut self, saved: &Fields<'c>, rewritten: &Fields<'c>, field: Field<'c>) -> Error {
        let name = if rewritten.is_struct {
            field.key.text()
        } else {
            // A map's key may be data, so it is shown only if serde says that it is the name of a field.
            match self.prober.add_twice(saved, field.key, field.value.unwrap_or(Item::NULL)) {
                Answer::Read(name) => name,
                Answer::Ignored => None,
            }
        };
        Error::new(format_args!(
            "{} has gained {} since the save; \
             if its default is right for old entries, build the cache with `allow_added_fields`",
            self.described_owner(),
            described_field(name)
        ))
    }

    fn described_owner(&self) -> String {
        self.owner.map_or_else(|| "the type".into(), |owner| format!("`{owner}`"))
    }
}

fn described_field(name: Option<&str>) -> String {
    name.map_or_else(|| "a field".into(), |name| format!("the field `{name}`"))
}
