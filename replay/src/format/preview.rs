//! The first lines of a trace as a table, and what its columns look like.

use std::collections::{HashMap, HashSet};

use super::names::Names;
use super::number::is_number;
use super::record::{Kind, Record, RequestFields, Splitter};
use super::time::{TimeUnit, looks_like_date};
use crate::text::{excerpt, grouped, printable};

/// Fewer numbers than this may rise by chance.
const MIN_TREND: usize = 8;
const MAX_FIELDS_SHOWN: usize = 60;

pub struct Preview {
    /// A field that only has a number has an empty name, or none.
    pub names: Vec<String>,
    pub request: Option<RequestFields>,
    /// The number of the line that the first row came from.
    pub first_line: u64,
    pub rows: Vec<Vec<String>>,
    /// What is wrong with the first line that could not be split.
    pub first_fault: Option<String>,
}

impl Preview {
    pub fn new(splitter: &mut dyn Splitter, sample: &[(u64, String)]) -> Self {
        let mut preview = Self {
            names: splitter.names(),
            request: splitter.request_fields(),
            first_line: 0,
            rows: Vec::new(),
            first_fault: None,
        };
        let mut record = Record::default();
        for (number, line) in sample {
            match splitter.split(line, &mut record) {
                Ok(Kind::Row) => {
                    if preview.rows.is_empty() {
                        preview.first_line = *number;
                    }
                    preview.rows.push(record.to_vec());
                }
                Ok(Kind::Keyless | Kind::Filler) => {}
                Err(cause) => {
                    _ = preview.first_fault.get_or_insert(format!("line {number}: {cause}"))
                }
            }
        }
        preview
    }

    /// What a flag calls field `at`: its name if that is plain and its own, or else its number.
    pub fn flag_value(&self, at: usize) -> String {
        let name = self.name(at);
        let is_plain = name.starts_with(|c: char| c.is_alphabetic() || "_@".contains(c))
            && name.chars().all(|c| c.is_alphanumeric() || "_.-@".contains(c))
            && self.names.iter().filter(|other| *other == name).count() == 1;
        if is_plain { name.to_owned() } else { (at + 1).to_string() }
    }

    /// Field `at`, for a message.
    pub fn label(&self, at: usize) -> String {
        match self.name(at) {
            "" => format!("field {}", at + 1),
            name => printable(name),
        }
    }

    pub fn name(&self, at: usize) -> &str {
        self.names.get(at).map_or("", String::as_str)
    }

    /// The number of fields that a flag can name.
    pub fn field_count(&self) -> usize {
        self.rows.iter().map(Vec::len).max().unwrap_or(0).max(self.names.len())
    }

    /// The fields whose names fit `role` best. The parts of a request line come first, provided
    /// that the log has them.
    pub fn find(&self, role: &Names) -> Vec<usize> {
        let url = self.request.map_or(self.names.len(), |request| request.url);
        let parts = role.find(&self.names[url..]).into_iter().map(|at| url + at);
        let parts: Vec<_> =
            parts.filter(|&at| self.is_often(at, |part| !part.is_empty())).collect();
        if parts.is_empty() { role.find(&self.names[..url]) } else { parts }
    }

    /// The first field whose name fits `role`, and whose values often pass `test`.
    pub fn find_with(&self, role: &Names, test: fn(&str) -> bool) -> Option<usize> {
        self.find(role).into_iter().find(|&at| self.is_often(at, test))
    }

    /// Whether `test` holds in a third of the rows.
    pub fn is_often(&self, at: usize, test: impl Fn(&str) -> bool) -> bool {
        self.column(at).filter(|field| test(field)).count() * 3 >= self.rows.len().max(1)
    }

    /// The fields of the first row, for the user to choose from. No key is suggested: a client's
    /// address repeats just as a key does, so a guess could give a plausible and wrong figure.
    pub fn listing(&self) -> String {
        let (line, rows) = (self.first_line, grouped(self.rows.len() as u64));
        let mut text =
            format!("The fields of line {line}, and their distinct values in {rows} lines:");
        let shown = 0..self.field_count().min(MAX_FIELDS_SHOWN);
        let width = shown.clone().map(|at| self.name(at).chars().count()).max().unwrap_or(0);
        for at in shown {
            let (name, value) =
                (printable(self.name(at)), excerpt(self.column(at).next().unwrap_or("")));
            text += &format!("\n{:>4}  {name:width$} {value} ({})", at + 1, self.distinct(at));
        }
        text
    }

    pub fn column(&self, at: usize) -> impl Iterator<Item = &str> {
        self.rows.iter().map(move |row| row.get(at).map_or("", String::as_str))
    }

    pub fn distinct(&self, at: usize) -> usize {
        self.column(at).collect::<HashSet<_>>().len()
    }

    /// Whether `test` holds in nine rows of ten, so that a stray line does not decide.
    pub fn is_mostly(&self, at: usize, test: impl Fn(&str) -> bool) -> bool {
        !self.rows.is_empty()
            && self.column(at).filter(|field| test(field)).count() * 10 >= self.rows.len() * 9
    }

    pub fn is_numeric(&self, at: usize) -> bool {
        self.is_mostly(at, is_number)
    }

    /// Whether a column has dates, or Unix times that are roughly in order.
    pub fn is_clock(&self, at: usize) -> bool {
        let is_unix_time =
            |field: &str| field.parse().ok().and_then(TimeUnit::of_unix_time).is_some();
        self.is_mostly(at, looks_like_date)
            || (self.is_mostly(at, is_unix_time) && self.falls(at) * 4 < self.rows.len())
    }

    /// Whether a column has numbers that rise and never fall, as a time or a counter does.
    pub fn is_rising(&self, at: usize) -> bool {
        self.rows.len() >= MIN_TREND
            && self.is_numeric(at)
            && self.falls(at) == 0
            && self.distinct(at) > 1
    }

    /// Whether rows that agree in the columns `causes` always agree in column `effect`.
    pub fn determines(&self, causes: &[usize], effect: usize) -> bool {
        let mut seen = HashMap::new();
        self.rows.iter().zip(self.column(effect)).all(|(row, effect)| {
            let cause: Vec<_> = causes.iter().map(|&at| row.get(at)).collect();
            *seen.entry(cause).or_insert(effect) == effect
        })
    }

    fn falls(&self, at: usize) -> usize {
        let numbers: Vec<f64> = self.column(at).filter_map(|field| field.parse().ok()).collect();
        numbers.windows(2).filter(|pair| pair[1] < pair[0]).count()
    }
}
