//! One line cut into fields.

use std::ops::Range;

/// Fields in one buffer, which is reused from line to line.
#[derive(Default)]
pub struct Record {
    text: String,
    fields: Vec<Range<usize>>,
}

impl Record {
    pub fn clear(&mut self) {
        self.text.clear();
        self.fields.clear();
    }

    pub fn push(&mut self, field: &str) {
        self.fields.push(0..0);
        self.set(self.fields.len() - 1, field);
    }

    pub fn set(&mut self, index: usize, field: &str) {
        self.fields[index] = self.text.len()..self.text.len() + field.len();
        self.text.push_str(field);
    }

    /// Drops fields, or adds empty ones, until there are `count`.
    pub fn resize(&mut self, count: usize) {
        self.fields.resize(count, 0..0);
    }

    /// The number of fields, without empty ones at the end.
    pub fn len(&self) -> usize {
        self.fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
    }

    /// The field at `index`, which is empty if the line has none there.
    pub fn get(&self, index: usize) -> &str {
        self.fields.get(index).map_or("", |field| &self.text[field.clone()])
    }

    pub fn to_vec(&self) -> Vec<String> {
        (0..self.len()).map(|index| self.get(index).to_owned()).collect()
    }
}

/// What a line stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Row,
    /// An event that is no request.
    Keyless,
    /// A heading, or a row of empty fields.
    Filler,
}

/// Where the parts of a request line are among a record's fields.
#[derive(Clone, Copy)]
pub struct RequestFields {
    /// The field that holds the request line, unless the whole line is searched.
    pub source: Option<usize>,
    /// The URL. The other parts follow it, up to the end of the record.
    pub url: usize,
}

/// A format whose lines have named or numbered fields.
pub trait Splitter {
    /// The names of the fields, if they have any.
    fn names(&self) -> Vec<String>;

    /// Replaces `record` with the fields of `line`.
    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String>;

    /// `None` unless this takes a request line apart.
    fn request_fields(&self) -> Option<RequestFields> {
        None
    }

    /// Allows `split` to leave all other fields empty from now on.
    fn keep_only(&mut self, _fields: &[usize]) {}
}
