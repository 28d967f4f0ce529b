//! Gives a format's fields their roles: by the flags, or else by the fields' names and values.

use super::doubts;
use super::names::{self, Names};
use super::operation::{self, Operation};
use super::options::{Needs, ReadOptions};
use super::preview::Preview;
use super::request_line::{is_host_name, is_status};
use super::time::TimeUnit;
use crate::text::excerpt;

/// The places of the fields that make a request.
pub struct Selection {
    /// Fields that are joined as they are, unless the only one `is_url`.
    pub key: Vec<usize>,
    /// The key is a URL, which `host` and `query` complete.
    pub is_url: bool,
    pub host: Option<usize>,
    pub query: Option<usize>,
    pub operation: Option<usize>,
    pub status: Option<usize>,
    pub count: Option<usize>,
    pub size: Option<usize>,
    /// Only if times are needed.
    pub time: Option<(usize, TimeUnit)>,
    /// The day, if `time` only has the time of day.
    pub date: Option<usize>,
    /// The log is a server's, so it may have lines that are no requests.
    pub is_http: bool,
}

impl Selection {
    /// Also drops the rows of `preview` that have no key, since they say nothing about requests.
    pub fn choose(
        preview: &mut Preview,
        options: &ReadOptions,
        needs: Needs,
    ) -> Result<Self, String> {
        let key = choose_key(preview, options)?;
        preview
            .rows
            .retain(|row| key.iter().any(|&at| row.get(at).is_some_and(|key| !key.is_empty())));
        let is_url = options.key.is_empty() && preview.find(&names::URL).contains(&key[0]);
        let query = preview.find(&names::QUERY).pop().filter(|_| is_url);
        let operation = choose_operation(preview, &key);
        let status = preview.find_with(&names::STATUS, is_status);
        // A field called `host` may hold the client's address or, in a collector's envelope around a
        // whole log line, the name of the machine.
        let is_part = |at: usize| preview.request.is_some_and(|request| at >= request.url);
        let host = preview.find_with(&names::HOST, is_host_name);
        let host = host.filter(|&at| is_url && (is_part(at) || !status.is_some_and(is_part)));
        let has_url = preview.find_with(&names::URL, |url| url.contains('/')).is_some();
        let has_get = operation.is_some_and(|at| preview.column(at).any(|method| method == "GET"));
        let is_http = has_url && (status.is_some() || has_get || preview.request.is_some());
        let size = match &options.size {
            _ if options.ignores_sizes() => None,
            Some(field) => Some(resolve(preview, "size", field)?),
            None if is_http && !needs.sizes => None,
            None => by_name(preview, "size", &names::SIZE)?,
        };
        let time = needs.times.then(|| choose_time(preview, options)).transpose()?;
        let is_time_of_day = |(at, _)| preview.is_mostly(at, |time| time.find(':') == Some(2));
        let date = preview.names.iter().position(|name| name.eq_ignore_ascii_case("date"));
        let date = date.filter(|_| time.is_some_and(is_time_of_day));
        let count = preview.find(&names::COUNT).pop();
        let selection =
            Self { key, is_url, host, query, operation, status, count, size, time, date, is_http };
        if options.key.is_empty() {
            doubts::check_key(preview, &selection.whole_key())?;
        }
        Ok(selection)
    }

    fn whole_key(&self) -> Vec<usize> {
        self.host.iter().chain(&self.key).chain(&self.query).copied().collect()
    }

    /// Every field that is read.
    pub fn fields(&self) -> Vec<usize> {
        let time = self.time.map(|(at, _)| at);
        let others = [self.operation, self.status, self.count, self.size, self.date, time];
        self.whole_key().into_iter().chain(others.into_iter().flatten()).collect()
    }

    pub fn describe(&self, preview: &Preview) -> String {
        let key: Vec<_> = self.whole_key().into_iter().map(|at| preview.label(at)).collect();
        let from = |role: &str, at: usize| format!("{role} from {}", preview.label(at));
        let mut parts = vec![format!("key from {}", key.join(" and "))];
        parts.push(self.size.map_or("no sizes".into(), |at| from("size", at)));
        parts.extend(self.operation.map(|at| from("operation", at)));
        parts.extend(self.count.map(|at| from("repeats", at)));
        parts.extend(self.time.map(|(at, _)| from("time", at)));
        let unit = self.time.filter(|&(at, _)| preview.is_numeric(at));
        parts.extend(unit.map(|(_, unit)| format!("in {unit:?}").to_lowercase()));
        parts.join(", ")
    }
}

fn choose_key(preview: &Preview, options: &ReadOptions) -> Result<Vec<usize>, String> {
    let mut named = Vec::new();
    for field in &options.key {
        let at = resolve(preview, "key", field)?;
        // A field that holds a request line stands for its URL.
        let request = preview.request.filter(|request| request.source == Some(at));
        named.push(request.map_or(at, |request| request.url));
    }
    if !named.is_empty() {
        return Ok(named);
    }
    let key = by_name(preview, "key", &names::KEY)?;
    // Beside a URL, `key` may be a client's credential.
    if let (Some(key), Some(url)) = (key, preview.find(&names::URL).pop())
        && preview.name(key).eq_ignore_ascii_case("key")
        && !preview.determines(&[key], url)
    {
        return Err(several(preview, "key", &[key, url]));
    }
    let key = if key.is_some() { key } else { by_name(preview, "key", &names::URL)? };
    match key.or(names::lone_id(&preview.names)) {
        Some(key) => Ok(vec![key]),
        None => Err(format!("no field is obviously the key.\n{}", doubts::name_the_key(preview))),
    }
}

/// A field that is named like an operation, or else one whose values are reads and writes.
fn choose_operation(preview: &Preview, key: &[usize]) -> Option<usize> {
    let is_known = |field: &str| operation::of_field(field).is_some();
    let has = |at, kind| preview.column(at).any(|field| operation::of_field(field) == Some(kind));
    let has_operations = |at| {
        preview.is_mostly(at, |field| field.eq_ignore_ascii_case("get"))
            || (preview.is_often(at, is_known)
                && has(at, Operation::Read)
                && has(at, Operation::Write))
    };
    // An operation that never varies and is not understood tells nothing.
    let tells = |&at: &usize| preview.distinct(at) > 1 || preview.is_often(at, is_known);
    let named = preview.find(&names::OPERATION).into_iter().find(tells);
    named
        .or_else(|| (0..preview.field_count()).find(|&at| !key.contains(&at) && has_operations(at)))
}

fn choose_time(preview: &Preview, options: &ReadOptions) -> Result<(usize, TimeUnit), String> {
    let at = match &options.time {
        Some(field) => resolve(preview, "time", field)?,
        None => by_name(preview, "time", &names::TIME)?.ok_or_else(|| {
            format!("--ttl needs each request's time.\n{}\nName it with --time", preview.listing())
        })?,
    };
    let by_name = TimeUnit::of_name(&names::normalise(preview.name(at)));
    let by_magnitude =
        preview.column(at).find_map(|time| time.parse().ok()).and_then(TimeUnit::of_unix_time);
    Ok((at, options.time_unit.or(by_name).or(by_magnitude).unwrap_or(TimeUnit::S)))
}

/// The place of the field that `--flag` gives by name or by number.
fn resolve(preview: &Preview, flag: &str, field: &str) -> Result<usize, String> {
    let loose = names::normalise(field);
    (preview.names.iter().position(|name| name == field))
        .or_else(|| {
            field.parse::<usize>().ok()?.checked_sub(1).filter(|&at| at < preview.field_count())
        })
        .or_else(|| preview.names.iter().position(|name| names::normalise(name) == loose))
        .ok_or_else(|| {
            format!("--{flag} {} is not a field.\n{}", excerpt(field), preview.listing())
        })
}

/// The one field whose name fits `--flag`, if there is any. Fields with equal values count as one.
fn by_name(preview: &Preview, flag: &str, role: &Names) -> Result<Option<usize>, String> {
    let mut found = preview.find(role);
    found.dedup_by(|a, b| preview.column(*a).eq(preview.column(*b)));
    if found.len() > 1 { Err(several(preview, flag, &found)) } else { Ok(found.pop()) }
}

fn several(preview: &Preview, flag: &str, fields: &[usize]) -> String {
    let flags: Vec<_> =
        fields.iter().map(|&at| format!("--{flag} {}", preview.flag_value(at))).collect();
    let fields = preview.listing();
    format!("several fields could be the {flag}.\n{fields}\nTo choose, pass {}", flags.join(" or "))
}
