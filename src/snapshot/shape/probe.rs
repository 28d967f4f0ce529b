//! Finding out whether a type reads a field, which serde has no way to ask.
//!
//! A probe adds the field to the saved item twice more, and reads the whole item again. A type that reads the field
//! then fails, or gives another value. A type that does not read it gives the same value as before.

use foldhash::HashMap;

use crate::snapshot::cbor::{Error, Fields, Item, TypeNames};

/// The keys of a map can be data, so there may be any number of questions.
const MAX_ANSWERS: usize = 1_024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    Ignored,
    /// Serde may give the name under which the type reads it, which is another for an alias.
    Read(Option<&'static str>),
}

/// A field, and where in the key or value type its struct is.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Question {
    pub(super) role: Role,
    pub(super) place: u64,
}

/// A probe costs as much as reading the whole value, so its answer is kept for the other structs in the same place.
#[derive(Default)]
pub(super) struct Answers(HashMap<Question, Answer>);

pub(super) struct Prober<'p> {
    pub(super) saved: Item<'p>,
    pub(super) rewritten_len: usize,
    /// Reads an item and rewrites it. Only lengths are compared, because a `HashMap` changes its order each time.
    pub(super) measure: fn(&[u8], &mut TypeNames) -> Result<usize, Error>,
    pub(super) type_names: &'p mut TypeNames,
    pub(super) answers: &'p mut Answers,
}

impl Prober<'_> {
    /// Whether the type reads the field `key` of `fields`, which are a part of the saved item.
    pub(super) fn ask(&mut self, question: Question, fields: &Fields<'_>, key: Item<'_>) -> Answer {
        if let Some(answer) = self.answers.0.get(&question) {
            return *answer;
        }
        let answer = self.add_twice(fields, key, Item::NULL);
        if self.answers.0.len() == MAX_ANSWERS {
            self.answers.0.clear();
        }
        self.answers.0.insert(question, answer);
        answer
    }

    pub(super) fn add_twice(
        &mut self,
        fields: &Fields<'_>,
        key: Item<'_>,
        value: Item<'_>,
    ) -> Answer {
        let end = fields.end.as_ptr().addr() - self.saved.0.as_ptr().addr();
        let (before, after) = self.saved.0.split_at(end);
        let probe = [before, key.0, value.0, key.0, value.0, after].concat();
        match (self.measure)(&probe, self.type_names) {
            Ok(len) if len == self.rewritten_len => Answer::Ignored,
            Ok(_) => Answer::Read(None),
            Err(error) if error.is_unknown_field() => Answer::Ignored,
            Err(error) => Answer::Read(error.duplicated_field()),
        }
    }
}

/// Which half of an entry is being read.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::snapshot) enum Role {
    Key,
    Value,
}
