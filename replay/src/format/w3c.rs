//! The W3C extended format: a `#Fields` line names the columns, and may come again with others.

use super::record::{Kind, Record, Splitter};
use super::words::words;

pub struct W3c {
    /// The first heading.
    names: Vec<String>,
    /// For each of `names`, its column under the current heading.
    columns: Vec<Option<usize>>,
    width: usize,
}

impl W3c {
    pub fn new(sample: &[(u64, String)]) -> Result<Self, String> {
        let names = sample.iter().find_map(|(_, line)| heading(line));
        let names: Vec<_> = names.ok_or("there is no #Fields line")?.map(str::to_owned).collect();
        Ok(Self { columns: (0..names.len()).map(Some).collect(), width: names.len(), names })
    }
}

impl Splitter for W3c {
    fn names(&self) -> Vec<String> {
        self.names.clone()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        if let Some(heading) = heading(line) {
            let heading: Vec<_> = heading.collect();
            let column = |name: &String| heading.iter().position(|other| other == name);
            self.columns = self.names.iter().map(column).collect();
            self.width = heading.len();
        }
        if line.trim_start().starts_with('#') {
            return Ok(Kind::Filler);
        }
        let line = line.trim();
        let fields: Vec<_> =
            if line.contains('\t') { line.split('\t').collect() } else { words(line).collect() };
        if fields.len() != self.width {
            return Err(format!("{} fields where #Fields names {}", fields.len(), self.width));
        }
        record.clear();
        for column in &self.columns {
            record.push(column.map_or("", |at| fields[at].trim_matches('"')));
        }
        Ok(Kind::Row)
    }
}

/// The names in `line`, if it is a heading.
pub fn heading(line: &str) -> Option<impl Iterator<Item = &str>> {
    let (directive, names) = line.trim_start().split_once([':', '\t'])?;
    directive.eq_ignore_ascii_case("#fields").then(|| names.split_whitespace())
}
