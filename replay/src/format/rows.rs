//! Turns the records of a format into requests, by the roles that its fields were given.

use super::builder::{Builder, Fault};
use super::doubts::unknown_operation;
use super::number::parse_weight;
use super::operation::{self, Operation};
use super::preview::Preview;
use super::record::{Kind, Record, Splitter};
use super::selection::{Key, Selection};
use super::time::TimeParser;
use crate::input::Lines;
use crate::text::excerpt;

pub struct Rows<'a> {
    selection: &'a Selection,
    preview: &'a Preview,
    all_operations: bool,
    times: Option<TimeParser>,
    key: String,
    /// Keys leave this host out, so a log of one host may name it on some lines and not on others.
    first_host: Option<String>,
    pub has_sizes: bool,
}

impl<'a> Rows<'a> {
    pub fn new(selection: &'a Selection, preview: &'a Preview, all_operations: bool) -> Self {
        let times = selection.time.as_ref().map(|time| TimeParser::new(time.unit));
        Self {
            selection,
            preview,
            all_operations,
            times,
            key: String::new(),
            first_host: None,
            has_sizes: false,
        }
    }

    pub fn read(
        &mut self,
        lines: Lines,
        splitter: &mut dyn Splitter,
        out: &mut Builder<'_>,
    ) -> Result<(), String> {
        splitter.keep_only(&self.selection.fields());
        let mut record = Record::default();
        out.read_lines(lines, |line, out| {
            match splitter.split(line, &mut record)? {
                Kind::Row => self.add(&record, out)?,
                Kind::Keyless => out.leave_out_keyless(),
                Kind::Filler => {}
            }
            Ok(())
        })
    }

    fn add(&mut self, record: &Record, out: &mut Builder<'_>) -> Result<(), Fault> {
        let selection = self.selection;
        let field = |at: Option<usize>| at.map(|at| record.get(at));
        let (method, status) = (field(selection.operation), field(selection.status));
        let operation = method.map_or(Some(Operation::Read), operation::of_field);
        let has_no_key = selection.key.is_missing(|at| record.get(at));
        // Without a status, a line announces a request or reports an error, and another records it.
        if selection.is_http && (has_no_key || operation.is_none() || status == Some("")) {
            out.leave_out_keyless();
            return Ok(());
        }
        if has_no_key {
            let label = self.preview.label(selection.key.fields()[0]);
            return Err(format!("the key, {label}, is empty or missing").into());
        }
        if operation.is_none() && !self.all_operations {
            return Err(unknown_operation(method.unwrap_or("")).into());
        }
        self.join_key(record);

        // These responses carry none of the resource, or a part, so they do not tell its size.
        let is_partial = matches!(status, Some("206" | "304"))
            || (selection.is_http
                && (operation != Some(Operation::Read) || method == Some("HEAD")));
        // Traces write 0 for a miss, and -1 for a size that is not known.
        let size =
            field(selection.size).filter(|size| !is_partial && !matches!(*size, "" | "-" | "-1"));
        let size = size.map(parse_weight).transpose()?.filter(|&size| size > 0);
        self.has_sizes |= size.is_some();
        if operation == Some(Operation::Write) && !self.all_operations {
            out.leave_out_write(&self.key, size);
            return Ok(());
        }

        let count = field(selection.count).map_or(Ok(1), |count| {
            count.parse().map_err(|_| format!("the count {} is not a whole number", excerpt(count)))
        })?;
        out.check_room(count)?;
        let time = self.time(record)?;
        (0..count).try_for_each(|_| out.add(&self.key, size, time))
    }

    fn time(&mut self, record: &Record) -> Result<Option<i128>, String> {
        let (Some(time), Some(parser)) = (&self.selection.time, &mut self.times) else {
            return Ok(None);
        };
        let text = record.get(time.field);
        match time.date {
            Some(date) => parser.parse(&format!("{} {text}", record.get(date))).map(Some),
            None => parser.parse(text).map(Some),
        }
    }

    fn join_key(&mut self, record: &Record) {
        self.key.clear();
        match self.selection.key {
            Key::Fields(ref fields) => {
                for (place, &at) in fields.iter().enumerate() {
                    // No line holds a zero byte, so one can stand between the parts of a key.
                    if place > 0 {
                        self.key.push('\0');
                    }
                    self.key.push_str(record.get(at));
                }
            }
            Key::Url { host, url, query } => {
                let present = |at: Option<usize>| {
                    Some(record.get(at?)).filter(|part| !matches!(*part, "" | "-"))
                };
                let (origin, path) = split_origin(record.get(url));
                let host = present(host).unwrap_or(origin);
                if !host.is_empty()
                    && !self
                        .first_host
                        .get_or_insert_with(|| host.to_owned())
                        .eq_ignore_ascii_case(host)
                {
                    self.key.extend(host.chars().map(|c| c.to_ascii_lowercase()));
                }
                self.key.push_str(path);
                if let Some(query) = present(query).filter(|_| !path.contains('?')) {
                    self.key.extend(["?", query.trim_start_matches('?')]);
                }
            }
        }
    }
}

/// The scheme and the host that open `url`, if it is absolute, and the rest.
fn split_origin(url: &str) -> (&str, &str) {
    let host = url.find("://").filter(|&at| !url[..at].contains('/')).map(|at| at + "://".len());
    match host.map(|host| url[host..].find(['/', '?']).map(|end| host + end)) {
        Some(Some(end)) => url.split_at(end),
        Some(None) => (url, "/"),
        None => ("", url),
    }
}
