//! Formats in which each line names its own fields: JSON Lines, and logfmt's `name=value`.

use indexmap::{IndexMap, IndexSet};
use serde_json::value::RawValue;

use super::record::{Kind, Record, Splitter};
use super::words::quoted;

const MAX_NAMES: usize = 256;
const MAX_DEPTH: usize = 8;

type Object<'a> = IndexMap<String, &'a RawValue>;
/// Takes a name and its value.
type Visit<'a> = &'a mut dyn FnMut(&str, &str);
/// Visits each field of a line.
pub type Parser = fn(&str, Visit<'_>) -> Result<(), String>;

pub struct Pairs {
    parser: Parser,
    names: IndexSet<String>,
}

impl Pairs {
    /// Takes the names of the fields from the first lines.
    pub fn new(sample: &[(u64, String)], parser: Parser) -> Self {
        let mut names = IndexSet::new();
        for (_, line) in sample {
            // A malformed line is reported when it is split.
            let _ = parser(line, &mut |name, _| _ = names.insert(name.to_owned()));
        }
        names.truncate(MAX_NAMES);
        Self { parser, names }
    }
}

impl Splitter for Pairs {
    fn names(&self) -> Vec<String> {
        self.names.iter().cloned().collect()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        record.clear();
        record.resize(self.names.len());
        (self.parser)(line, &mut |name, value| {
            if let Some(at) = self.names.get_index_of(name) {
                record.set(at, value);
            }
        })?;
        Ok(Kind::Row)
    }
}

/// Collectors wrap what a program logs, so the object may follow a prefix, or sit in a string.
pub fn json(line: &str, visit: Visit<'_>) -> Result<(), String> {
    // serde_json counts lines too, but it sees only one.
    let object = serde_json::from_str(&line[line.find('{').unwrap_or(0)..]).map_err(|error| {
        format!("not a JSON object: {error}").replace("line 1 column", "column")
    })?;
    flatten(object, "", MAX_DEPTH, visit);
    Ok(())
}

/// A field inside another is named with a dot, as in `request.uri`.
fn flatten(object: Object<'_>, prefix: &str, depth: usize, visit: Visit<'_>) {
    for (mut name, value) in object {
        name.insert_str(0, prefix);
        let json = value.get();
        let string = json.starts_with('"').then(|| serde_json::from_str::<String>(json).ok());
        let string = string.flatten();
        let text = string.as_deref().unwrap_or(if json == "null" { "" } else { json });
        match members(text).filter(|_| depth > 1) {
            Some(inner) => flatten(inner, &(name + "."), depth - 1, visit),
            None => visit(&name, text),
        }
    }
}

/// The members of an object, or of a list of names and values, in which some logs give headers.
fn members(json: &str) -> Option<Object<'_>> {
    match json.bytes().next()? {
        b'{' => serde_json::from_str(json).ok(),
        b'[' => (serde_json::from_str::<Vec<Object<'_>>>(json).ok()?.iter())
            .map(|pair| {
                Some((serde_json::from_str(pair.get("name")?.get()).ok()?, *pair.get("value")?))
            })
            .collect(),
        _ => None,
    }
}

/// The plain words outside the pairs are named `text`, since they may tell a read from a write.
pub fn logfmt(mut line: &str, visit: Visit<'_>) -> Result<(), String> {
    let is_name = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
    let mut prose = Vec::new();
    while let Some(word) = line.split_whitespace().next() {
        let rest = line.trim_start();
        line = &rest[word.len()..];
        match word.split_once('=').filter(|(name, _)| is_name(name)) {
            Some((name, value)) if value.starts_with('"') => {
                let (value, after) =
                    quoted(&rest[name.len() + 1..]).ok_or("a quote is not closed")?;
                visit(name, value);
                line = after;
            }
            Some((name, value)) => visit(name, value),
            None if word.chars().all(char::is_alphabetic) => prose.push(word),
            None => {}
        }
    }
    visit("text", &prose.join(" "));
    Ok(())
}

/// How many fields `parser` finds in `line`.
pub fn count(line: &str, parser: Parser) -> usize {
    let mut count = 0;
    parser(line, &mut |_, _| count += 1).map_or(0, |()| count)
}
