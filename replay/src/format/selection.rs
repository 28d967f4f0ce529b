//! Gives a format's fields their roles: by the flags, or else by the fields' names and values.

use super::names::{self, Names};
use super::operation::{self, Operation};
use super::options::{Needs, ReadOptions};
use super::preview::Preview;
use super::request_line::{is_host_name, is_status};
use super::time::TimeUnit;
use super::{advice, doubts};
use crate::text::excerpt;

/// The places of the fields that make a request.
pub struct Selection {
    pub key: Key,
    pub operation: Option<usize>,
    pub status: Option<usize>,
    pub count: Option<usize>,
    pub size: Option<usize>,
    /// Only if times are needed.
    pub time: Option<Time>,
    /// The log is a server's, so it may have lines that are no requests.
    pub is_http: bool,
}

pub enum Key {
    /// Fields that are joined as they are.
    Fields(Vec<usize>),
    Url {
        host: Option<usize>,
        url: usize,
        query: Option<usize>,
    },
}

pub struct Time {
    /// The day, if `field` only has the time of day.
    pub date: Option<usize>,
    pub field: usize,
    pub unit: TimeUnit,
}

impl Key {
    pub fn fields(&self) -> Vec<usize> {
        match *self {
            Self::Fields(ref fields) => fields.clone(),
            Self::Url { host, url, query } => host.into_iter().chain([url]).chain(query).collect(),
        }
    }

    /// Whether a row has no key, given a way to read its fields.
    pub fn is_missing<'a>(&self, field: impl Fn(usize) -> &'a str) -> bool {
        match self {
            Self::Fields(fields) => fields.iter().all(|&at| field(at).is_empty()),
            Self::Url { url, .. } => matches!(field(*url), "" | "-"),
        }
    }
}

impl Selection {
    /// Also drops the rows of `preview` that have no key, since they say nothing about requests.
    pub fn choose(
        preview: &mut Preview,
        options: &ReadOptions,
        needs: Needs,
    ) -> Result<Self, String> {
        let mut key = choose_key(preview, options)?;
        preview.rows.retain(|row| !key.is_missing(|at| row.get(at).map_or("", String::as_str)));
        let preview = &*preview;
        if let Key::Url { host, query, .. } = &mut key {
            // A field called `host` may hold the client's address, or the name of the machine.
            *host = preview
                .find(&names::HOST)
                .into_iter()
                .find(|&at| preview.is_often(at, is_host_name));
            *query = preview.find(&names::QUERY).first().copied();
        }
        let operation = choose_operation(preview, &key.fields());
        let status =
            preview.find(&names::STATUS).into_iter().find(|&at| preview.is_often(at, is_status));
        let has_response = status.is_some() || operation.is_some();
        let has_url = preview
            .find(&names::URL)
            .iter()
            .any(|&at| preview.is_often(at, |url| url.contains('/')));
        let is_http = has_response && has_url;
        let size = match &options.size {
            _ if options.ignores_sizes() => None,
            Some(field) => Some(resolve(preview, "size", field)?),
            None if is_http && !needs.sizes => None,
            None => by_name(preview, "size", &names::SIZE)?,
        };
        let named_time =
            options.time.as_ref().map(|field| resolve(preview, "time", field)).transpose()?;
        let time = needs.times.then(|| choose_time(preview, named_time, options)).transpose()?;
        let count = preview.find(&names::COUNT).into_iter().find(|&at| preview.is_whole(at));
        if options.key.is_empty() {
            doubts::check_key(preview, &key.fields())?;
        }
        if let Some(at) = operation.filter(|_| !options.all_operations) {
            doubts::check_operation(preview, at)?;
        }
        // An operation that never varies and is not understood tells nothing.
        let operation = operation
            .filter(|&at| preview.column(at).any(|field| operation::of_field(field).is_some()));
        Ok(Self { key, operation, status, count, size, time, is_http })
    }

    /// Every field that is read.
    pub fn fields(&self) -> Vec<usize> {
        let time = self.time.iter().flat_map(|time| [time.date, Some(time.field)]);
        let others = [self.operation, self.status, self.count, self.size].into_iter().chain(time);
        self.key.fields().into_iter().chain(others.flatten()).collect()
    }

    pub fn describe(&self, preview: &Preview) -> String {
        let key: Vec<_> = self.key.fields().into_iter().map(|at| preview.label(at)).collect();
        let from = |role: &str, at: usize| format!("{role} from {}", preview.label(at));
        let mut parts = vec![format!("key from {}", key.join(" and "))];
        parts.push(self.size.map_or("no sizes".into(), |at| from("size", at)));
        parts.extend(self.operation.map(|at| from("operation", at)));
        parts.extend(self.count.map(|at| from("repeats", at)));
        parts.extend(self.time.as_ref().map(|time| match preview.is_numeric(time.field) {
            true => format!("{} in {}", from("time", time.field), time.unit.name()),
            false => from("time", time.field),
        }));
        parts.join(", ")
    }
}

fn choose_key(preview: &Preview, options: &ReadOptions) -> Result<Key, String> {
    let mut named = Vec::new();
    for field in &options.key {
        let at = resolve(preview, "key", field)?;
        // A field that holds a request line stands for its URL.
        let request = preview.request.filter(|request| request.source == Some(at));
        named.push(request.map_or(at, |request| request.url));
    }
    if !named.is_empty() {
        return Ok(Key::Fields(named));
    }
    if let Some(key) = by_name(preview, "key", &names::KEY)? {
        // Beside a URL, `key` may be a client's credential.
        let is_bare = names::normalise(preview.name(key)) == "key";
        return match preview.find(&names::URL)[..] {
            [url, ..] if is_bare && !preview.determines(&[key], url) => {
                Err(several(preview, "key", &[key, url]))
            }
            _ => Ok(Key::Fields(vec![key])),
        };
    }
    if let Some(url) = by_name(preview, "key", &names::URL)? {
        return Ok(Key::Url { host: None, url, query: None });
    }
    let id = names::lone_id(&preview.names).map(|id| Key::Fields(vec![id]));
    id.ok_or_else(|| format!("no field is obviously the key.\n{}", advice::name_the_key(preview)))
}

/// A field that is named like an operation, or else one whose values are reads and writes.
fn choose_operation(preview: &Preview, key: &[usize]) -> Option<usize> {
    let has = |at, kind| preview.column(at).any(|field| operation::of_field(field) == Some(kind));
    let has_both = |&at: &usize| {
        preview.is_often(at, |field| operation::of_field(field).is_some())
            && has(at, Operation::Read)
            && has(at, Operation::Write)
    };
    let others = || (0..preview.field_count()).filter(|at| !key.contains(at));
    (preview.find(&names::OPERATION).first().copied()).or_else(|| others().find(has_both)).or_else(
        || others().find(|&at| preview.is_mostly(at, |field| field.eq_ignore_ascii_case("get"))),
    )
}

fn choose_time(
    preview: &Preview,
    named: Option<usize>,
    options: &ReadOptions,
) -> Result<Time, String> {
    let field = match named {
        Some(field) => field,
        None => by_name(preview, "time", &names::TIME)?.ok_or_else(|| {
            let clock = (0..preview.field_count()).find(|&at| preview.is_clock(at));
            let field = clock.map_or("FIELD".into(), |at| preview.flag_value(at));
            let fields = advice::fields(preview);
            format!("--ttl needs each request's time.\n{fields}\nTo name it, pass --time {field}")
        })?,
    };
    let is_time_of_day = preview.is_mostly(field, |time| time.find(':') == Some(2));
    let date = preview.names.iter().position(|name| names::normalise(name) == "date");
    let by_magnitude =
        || TimeUnit::of_unix_time(preview.column(field).find_map(|time| time.parse().ok())?);
    let unit = options.time_unit.or(names::time_unit(preview.name(field))).or_else(by_magnitude);
    Ok(Time { date: date.filter(|_| is_time_of_day), field, unit: unit.unwrap_or(TimeUnit::S) })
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
            format!("--{flag} {} is not a field.\n{}", excerpt(field), advice::fields(preview))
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
    let fields = advice::fields(preview);
    format!("several fields could be the {flag}.\n{fields}\nTo choose, pass {}", flags.join(" or "))
}
