//! One JSON object a line. A field inside another is named with a dot, as in `request.uri`.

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
            collect_names(line, "", MAX_DEPTH, &mut names);
        }
        Self { is_wanted: vec![true; names.len()], names }
    }
}

impl Splitter for JsonLines {
    fn names(&self) -> Vec<String> {
        self.names.clone()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        let object: Object<'_> = serde_json::from_str(line).map_err(invalid)?;
        record.clear();
        for (name, &is_wanted) in self.names.iter().zip(&self.is_wanted) {
            match is_wanted.then(|| object.find(name)).flatten() {
                None | Some("null") => record.push(""),
                Some(value) if value.starts_with('"') => {
                    record.push(&serde_json::from_str::<Text<'_>>(value).map_err(invalid)?.0);
                }
                Some(value) => record.push(value),
            }
        }
        Ok(Kind::Read)
    }

    fn keep_only(&mut self, fields: &[usize]) {
        self.is_wanted = (0..self.names.len()).map(|at| fields.contains(&at)).collect();
    }
}

pub fn is_object(line: &str) -> bool {
    serde_json::from_str::<Object<'_>>(line).is_ok()
}

/// serde_json counts lines too, but it sees only one.
fn invalid(error: serde_json::Error) -> String {
    format!("not a JSON object: {error}").replace("line 1 column", "column")
}

fn collect_names(json: &str, prefix: &str, depth: usize, names: &mut Vec<String>) {
    let Ok(Object(members)) = serde_json::from_str(json) else { return };
    for (name, value) in members {
        let name = format!("{prefix}{name}");
        if value.starts_with('{') && depth > 1 {
            collect_names(value, &(name + "."), depth - 1, names);
        } else if names.len() < MAX_NAMES && !names.contains(&name) {
            names.push(name);
        }
    }
}

/// An object's members in their order, each value still as JSON.
struct Object<'a>(Vec<(Cow<'a, str>, &'a str)>);

impl<'a> Object<'a> {
    fn find(&self, path: &str) -> Option<&'a str> {
        self.0.iter().find_map(|(name, value)| match path.strip_prefix(&**name)? {
            "" => Some(*value),
            rest => {
                let inner = rest.strip_prefix('.')?;
                serde_json::from_str::<Object<'a>>(value).ok()?.find(inner)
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
