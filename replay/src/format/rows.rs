//! Turns the records of a format into requests, by the roles that its fields were given.

use super::builder::{Builder, Fault};
use super::number::parse_weight;
use super::operation::{self, Operation};
use super::record::{Kind, Record, Splitter};
use super::selection::Selection;
use super::time::parse_time;
use crate::input::Lines;
use crate::text::excerpt;

struct Rows<'a> {
    selection: &'a Selection,
    key: String,
    /// Keys leave this host out, so a log of one host may name it on some lines and not on others.
    first_host: Option<String>,
    has_sizes: bool,
}

/// Reads every line, and returns whether any had a size.
pub fn read(
    lines: Lines,
    splitter: &mut dyn Splitter,
    selection: &Selection,
    out: &mut Builder<'_>,
) -> Result<bool, String> {
    let mut rows = Rows { selection, key: String::new(), first_host: None, has_sizes: false };
    let mut record = Record::default();
    splitter.keep_only(&selection.fields());
    out.read_lines(lines, |line, out| {
        match splitter.split(line, &mut record)? {
            Kind::Row => rows.add(&record, out)?,
            Kind::Keyless => out.leave_out_keyless(),
            Kind::Filler => {}
        }
        Ok(())
    })?;
    Ok(rows.has_sizes)
}

impl Rows<'_> {
    fn add(&mut self, record: &Record, out: &mut Builder<'_>) -> Result<(), Fault> {
        let selection = self.selection;
        let field = |at: Option<usize>| at.map(|at| record.get(at));
        let (method, status) = (field(selection.operation), field(selection.status));
        let operation = method.map_or(Some(Operation::Read), operation::of_field);
        let has_no_key = selection.key.iter().all(|&at| record.get(at).is_empty());
        // Without a status, a line announces a request or reports an error, and another records it.
        if selection.is_http && (has_no_key || operation.is_none() || status == Some("")) {
            out.leave_out_keyless();
            return Ok(());
        }
        if has_no_key {
            return Err("the key is empty or missing".to_owned().into());
        }
        if operation.is_none() && !out.options.all_operations {
            // Skipping these lines could drop reads, so --skip-malformed does not apply.
            return Err(Fault::Fatal(format!(
                "the operation {} is not known to be a read or a write; keep only the lines that \
                 are reads, and pass --all-operations",
                excerpt(method.unwrap_or(""))
            )));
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
        if operation == Some(Operation::Write) && !out.options.all_operations {
            out.leave_out_write(&self.key, size);
            return Ok(());
        }

        let count = field(selection.count).map_or(Ok(1), |count| {
            parse_weight(count)
                .map_err(|_| format!("the count {} is not a whole number", excerpt(count)))
        })?;
        out.check_room(count)?;
        let time = selection.time.map(|(at, unit)| match field(selection.date) {
            Some(date) => parse_time(&format!("{date} {}", record.get(at)), unit),
            None => parse_time(record.get(at), unit),
        });
        let time = time.transpose()?;
        (0..count).try_for_each(|_| out.add(&self.key, size, time))
    }

    fn join_key(&mut self, record: &Record) {
        self.key.clear();
        let selection = self.selection;
        if !selection.is_url {
            // No line holds a zero byte, so one can stand between the parts of a key.
            self.key.extend(selection.key.iter().flat_map(|&at| [record.get(at), "\0"]));
            self.key.pop();
            return;
        }
        let present =
            |at: Option<usize>| Some(record.get(at?)).filter(|part| !matches!(*part, "" | "-"));
        let (origin, path) = split_origin(record.get(selection.key[0]));
        let host = present(selection.host).unwrap_or(origin).to_ascii_lowercase();
        if !host.is_empty() && *self.first_host.get_or_insert_with(|| host.clone()) != host {
            self.key.push_str(&host);
        }
        self.key.push_str(path);
        if let Some(query) = present(selection.query).filter(|_| !path.contains('?')) {
            self.key.extend(["?", query.trim_start_matches('?')]);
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
