//! One JSON object a line. A field inside another is named with a dot, as in `request.uri`.
//!
//! Collectors wrap what a program logs, so the object may follow a prefix or sit in a string.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::record::{Kind, Record, Splitter};

const MAX_NAMES: usize = 256;
const MAX_DEPTH: usize = 8;

pub struct JsonLines {
    names: Vec<String>,
    is_wanted: Vec<bool>,
}

impl JsonLines {
    /// Takes the names of the fields from the first lines.
    pub fn new(sample: &[(u64, String)]) -> Self {
        let mut names = Vec::new();
        for (_, line) in sample {
            collect_names(without_prefix(line), "", MAX_DEPTH, &mut names);
        }
        Self { is_wanted: vec![true; names.len()], names }
    }
}

impl Splitter for JsonLines {
    fn names(&self) -> Vec<String> {
        self.names.clone()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        let object: Object<'_> = serde_json::from_str(without_prefix(line)).map_err(invalid)?;
        record.clear();
        for (name, &is_wanted) in self.names.iter().zip(&self.is_wanted) {
            let value = if is_wanted { object.find(name) } else { None };
            record.push(&value.unwrap_or_default());
        }
        Ok(Kind::Row)
    }

    fn keep_only(&mut self, fields: &[usize]) {
        self.is_wanted = (0..self.names.len()).map(|at| fields.contains(&at)).collect();
    }
}

pub fn is_object(line: &str) -> bool {
    serde_json::from_str::<Object<'_>>(line).is_ok()
}

pub fn ends_in_object(line: &str) -> bool {
    is_object(without_prefix(line))
}

fn without_prefix(line: &str) -> &str {
    &line[line.find('{').unwrap_or(0)..]
}

/// The content of a string, nothing for `null`, and any other value as it is written.
fn text(json: &str) -> Cow<'_, str> {
    match json {
        "null" => Cow::Borrowed(""),
        _ if json.starts_with('"') => {
            serde_json::from_str(json).map_or(json.into(), |Text(text)| text)
        }
        _ => Cow::Borrowed(json),
    }
}

/// serde_json counts lines too, but it sees only one.
fn invalid(error: serde_json::Error) -> String {
    format!("not a JSON object: {error}").replace("line 1 column", "column")
}

fn collect_names(json: &str, prefix: &str, depth: usize, names: &mut Vec<String>) {
    let Ok(Object(members)) = serde_json::from_str(json) else { return };
    for (name, value) in members {
        let name = format!("{prefix}{name}");
        let value = text(value);
        if depth > 1 && value.starts_with('{') && is_object(&value) {
            collect_names(&value, &(name + "."), depth - 1, names);
        } else if names.len() < MAX_NAMES && !names.contains(&name) {
            names.push(name);
        }
    }
}

/// An object's members in their order, each value still as JSON.
struct Object<'a>(Vec<(Cow<'a, str>, &'a str)>);

impl<'a> Object<'a> {
    fn find(&self, path: &str) -> Option<Cow<'a, str>> {
        self.0.iter().find_map(|(name, value)| match path.strip_prefix(&**name)? {
            "" => Some(text(value)),
            rest => {
                let inner = rest.strip_prefix('.')?;
                let value = text(value);
                let found = serde_json::from_str::<Object<'_>>(&value).ok()?.find(inner)?;
                Some(Cow::Owned(found.into_owned()))
            }
        })
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ObjectVisitor)
    }
}

struct ObjectVisitor;

impl<'de> Visitor<'de> for ObjectVisitor {
    type Value = Object<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::with_capacity(16);
        while let Some((Text(name), value)) = map.next_entry::<Text<'de>, &RawValue>()? {
            members.push((name, value.get()));
        }
        Ok(Object(members))
    }
}

/// A string that is borrowed unless it has escapes.
#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);
