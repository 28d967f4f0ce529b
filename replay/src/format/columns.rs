//! CSV, TSV, and columns that spaces separate.

use super::names;
use super::number::is_number;
use super::options::{Format, ReadOptions};
use super::record::{Kind, Record, Splitter};
use super::time::looks_like_date;
use crate::input::Quoting;

/// Earlier ones are less likely to be part of a field.
const DELIMITERS: [u8; 4] = *b"\t;,|";
/// How many lines the delimiter is judged by.
const EVIDENCE: usize = 100;

pub struct Columns {
    quoting: Quoting,
    /// Empty if there is no heading.
    heading: Vec<String>,
    /// The number of fields that no line may exceed, since its fields would be shifted.
    max_fields: Option<usize>,
    is_libcachesim: bool,
}

impl Columns {
    /// Works out the delimiter and the heading from the first lines.
    pub fn new(sample: &[(u64, String)], options: &ReadOptions) -> Self {
        let lines: Vec<&str> = (sample.iter().take(EVIDENCE))
            .map(|(_, line)| line.as_str())
            .filter(|line| !is_excel_hint(line))
            .collect();
        let mut columns =
            Self::with_delimiter(options.delimiter.unwrap_or_else(|| detect_delimiter(&lines)));
        let rows: Vec<_> =
            lines.iter().map(|line| columns.fields(line)).filter(|row| !row.is_empty()).collect();
        if let [first, rest @ ..] = &rows[..] {
            if columns.is_heading(first, rest, options) {
                // A heading may be written as a comment: `# time id size`.
                let marks = usize::from(columns.is_spaced() && first[0] == "#");
                columns.heading = first[marks..].to_vec();
            }
            if !columns.is_spaced() {
                let widest = rows.iter().map(Vec::len).max();
                columns.max_fields =
                    if columns.heading.is_empty() { widest } else { Some(first.len()) };
            }
        }
        columns.is_libcachesim = options.format == Some(Format::Libcachesim);
        columns
    }

    fn with_delimiter(delimiter: u8) -> Self {
        let quoting = Quoting::new(delimiter);
        Self { quoting, heading: Vec::new(), max_fields: None, is_libcachesim: false }
    }

    pub fn delimiter(&self) -> u8 {
        self.quoting.delimiter
    }

    pub fn is_spaced(&self) -> bool {
        self.delimiter() == b' '
    }

    /// The fields of `line`, or none if it is malformed.
    pub fn fields(&mut self, line: &str) -> Vec<String> {
        let mut record = Record::default();
        self.cut(line, &mut record).map(|()| record.to_vec()).unwrap_or_default()
    }

    /// Whether `row` has names that could hardly be data. Keys are often words with spaces between.
    pub fn has_obvious_names(&self, row: &[String]) -> bool {
        !row.iter().any(|field| is_data(field))
            && names::roles_in(row) > usize::from(self.is_spaced())
    }

    fn is_heading(&self, first: &[String], rest: &[Vec<String>], options: &ReadOptions) -> bool {
        let is_named = |field: &str| first.iter().any(|name| name.eq_ignore_ascii_case(field));
        let has_data = |row: &[String]| row.iter().any(|field| is_data(field));
        !has_data(first)
            && (self.has_obvious_names(first)
                || options.fields().any(is_named)
                || (!rest.is_empty() && rest.iter().all(|row| has_data(row))))
    }

    fn cut(&mut self, line: &str, record: &mut Record) -> Result<(), String> {
        record.clear();
        self.quoting.cut(line, |field| record.push(field))
    }

    /// Files that were joined repeat their heading.
    fn repeats_heading(&self, record: &Record) -> bool {
        let offset = usize::from(self.is_spaced() && record.get(0) == "#");
        !self.heading.is_empty()
            && self.heading.iter().enumerate().all(|(at, name)| record.get(at + offset) == name)
    }
}

impl Splitter for Columns {
    fn names(&self) -> Vec<String> {
        if self.is_libcachesim {
            return ["time", "obj_id", "size"].map(str::to_owned).into();
        }
        self.heading.clone()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        self.cut(line, record)?;
        let count = record.len();
        if count == 0 || is_excel_hint(line) || self.repeats_heading(record) {
            return Ok(Kind::Filler);
        }
        match self.max_fields {
            Some(max) if count > max => Err(format!(
                "{count} fields where {max} are expected; quote a field that holds a {:?}",
                char::from(self.delimiter())
            )),
            _ => Ok(Kind::Row),
        }
    }
}

/// The delimiter of an obvious heading, or else the first that cuts most lines. One that also cuts
/// the first line is preferred.
fn detect_delimiter(lines: &[&str]) -> u8 {
    let cuts = |delimiter: u8, line: &str| {
        let mut outside_quotes = line.split('"').step_by(2);
        let row = Columns::with_delimiter(delimiter).fields(line);
        outside_quotes.any(|text| text.contains(char::from(delimiter)))
            && row.len() > 1
            && !is_cut_in_a_time(&row)
    };
    let cuts_most = |&delimiter: &u8| {
        lines.iter().filter(|line| cuts(delimiter, line)).count() * 2 > lines.len()
    };
    let Some(&first) = lines.first() else { return b' ' };
    let cuts_heading = |&delimiter: &u8| {
        let mut columns = Columns::with_delimiter(delimiter);
        let row = columns.fields(first);
        cuts(delimiter, first) && columns.has_obvious_names(&row)
    };
    let by_rows = DELIMITERS.into_iter().filter(cuts_most);
    (DELIMITERS.into_iter().find(cuts_heading))
        .or_else(|| by_rows.min_by_key(|&delimiter| !cuts(delimiter, first)))
        .unwrap_or(b' ')
}

/// In `2024-03-01 12:00:00,123 GET /`, the comma comes before milliseconds.
fn is_cut_in_a_time(row: &[String]) -> bool {
    let millis = row[1].split_once(' ').map(|(millis, _)| millis);
    looks_like_date(&row[0]) && millis.is_some_and(|millis| millis.len() == 3 && is_number(millis))
}

fn is_data(field: &str) -> bool {
    is_number(field) || looks_like_date(field)
}

/// Excel reads and writes a line such as `sep=;` to name the delimiter.
pub fn is_excel_hint(line: &str) -> bool {
    line.len() == 5 && line.starts_with("sep=")
}
