//! Picks the key, the size and the time among a format's fields, and reads requests by them.

use super::advice;
use super::builder::{Builder, Fault, Meaning};
use super::names::{self, Names};
use super::number::parse_weight;
use super::options::{Needs, ReadOptions};
use super::preview::Preview;
use super::record::{Defaults, Kind, Record, Splitter};
use super::time::{TimeParser, TimeUnit};
use crate::console::Console;
use crate::input::Lines;
use crate::text::excerpt;

/// The places of the fields that make a request.
pub struct Selection {
    pub key: Vec<usize>,
    size: Option<usize>,
    /// Only if times are needed.
    time: Option<(usize, TimeUnit)>,
}

impl Selection {
    /// Goes by the flags, then by the format's defaults, then by the fields' names.
    pub fn choose(
        preview: &Preview,
        defaults: Option<Defaults>,
        options: &ReadOptions,
        needs: Needs,
    ) -> Result<Self, String> {
        let key = match defaults {
            _ if !options.key.is_empty() => options
                .key
                .iter()
                .map(|field| resolve(preview, "key", field))
                .collect::<Result<_, _>>()?,
            Some(defaults) => defaults.key.to_vec(),
            None => vec![by_name(preview, "key", &names::KEY)?.ok_or_else(|| {
                format!("no field is obviously the key.\n{}", advice::name_the_key(preview, &[]))
            })?],
        };
        let size = match (&options.size, defaults) {
            _ if options.ignores_sizes() => None,
            (Some(field), _) => Some(resolve(preview, "size", field)?),
            (None, Some(defaults)) => defaults.size,
            (None, None) => by_name(preview, "size", &names::SIZE)?,
        };
        let named_time =
            options.time.as_ref().map(|field| resolve(preview, "time", field)).transpose()?;
        let time = match named_time.or(defaults.map(|defaults| defaults.time)) {
            _ if !needs.times => None,
            Some(at) => Some(at),
            None => Some(by_name(preview, "time", &names::TIME)?.ok_or_else(|| {
                let field = advice::likely_time(preview)
                    .map_or("FIELD".into(), |at| preview.flag_value(at));
                format!(
                    "--ttl needs each request's time.\n{}\nTo name it, pass --time {field}",
                    advice::fields(preview)
                )
            })?),
        };
        let time = time.map(|at| (at, options.time_unit.unwrap_or_else(|| time_unit(preview, at))));
        Ok(Self { key, size, time })
    }

    /// Points out fields that might have been expected to matter, and do not.
    pub fn note_unused(&self, preview: &Preview, options: &ReadOptions, console: &Console) {
        if let Some(&at) = names::OPERATION.find(&preview.names).first()
            && preview.distinct(at) > 1
            && !options.all_operations
            && !self.key.contains(&at)
        {
            console
                .note(&format!("every line counts as a read, whatever its {}", preview.label(at)));
        }
    }

    pub fn read(
        &self,
        lines: Lines,
        splitter: &mut dyn Splitter,
        preview: &Preview,
        all_operations: bool,
        out: &mut Builder<'_>,
    ) -> Result<Meaning, String> {
        let wanted: Vec<_> =
            self.key.iter().copied().chain(self.size).chain(self.time.map(|(at, _)| at)).collect();
        splitter.keep_only(&wanted);
        let mut time = self.time.map(|(at, unit)| (at, TimeParser::new(unit)));
        let (mut record, mut key) = (Record::default(), String::new());
        let mut has_sizes = false;

        out.read_lines(lines, |line, out| {
            let kind = splitter.split(line, &mut record)?;
            if kind == Kind::Keyless {
                out.leave_out();
            }
            if matches!(kind, Kind::Keyless | Kind::Filler) {
                return Ok(());
            }
            if self.key.iter().all(|&at| record.get(at).is_empty()) {
                return Err(Fault::Malformed(format!(
                    "the key, {}, is empty or missing",
                    preview.label(self.key[0])
                )));
            }
            self.join_key(&record, &mut key);
            let size = self.size.map(|at| record.get(at)).filter(|size| !matches!(*size, "" | "-"));
            let size = size.map(parse_weight).transpose()?;
            has_sizes |= size.is_some();
            if kind == Kind::Write && !all_operations {
                out.leave_out();
                out.learn_size(&key, size.unwrap_or(0));
                return Ok(());
            }
            let time =
                time.as_mut().map(|(at, parser)| parser.parse(record.get(*at))).transpose()?;
            out.add(&key, size, time)
        })?;
        Ok(Meaning { description: self.describe(preview), is_weighted: has_sizes })
    }

    /// No line holds a zero byte, so one can stand between the parts of a key.
    fn join_key(&self, record: &Record, key: &mut String) {
        key.clear();
        for (place, &at) in self.key.iter().enumerate() {
            if place > 0 {
                key.push('\0');
            }
            key.push_str(record.get(at));
        }
    }

    fn describe(&self, preview: &Preview) -> String {
        let key: Vec<_> = self.key.iter().map(|&at| preview.label(at)).collect();
        let size =
            self.size.map_or("no sizes".into(), |at| format!("size from {}", preview.label(at)));
        let time = self.time.map_or(String::new(), |(at, unit)| {
            let unit =
                if preview.is_numeric(at) { format!(" in {}", unit.name()) } else { String::new() };
            format!(", time from {}{unit}", preview.label(at))
        });
        format!("key from {}, {size}{time}", key.join(" and "))
    }
}

/// The place of the field that `--flag` gives by name or by number.
fn resolve(preview: &Preview, flag: &str, field: &str) -> Result<usize, String> {
    let count = preview.rows.iter().map(Vec::len).max().unwrap_or(0).max(preview.names.len());
    let loose = names::normalise(field);
    (preview.names.iter().position(|name| name == field))
        .or_else(|| field.parse::<usize>().ok()?.checked_sub(1).filter(|&at| at < count))
        .or_else(|| preview.names.iter().position(|name| names::normalise(name) == loose))
        .ok_or_else(|| {
            format!("--{flag} {} is not a field.\n{}", excerpt(field), advice::fields(preview))
        })
}

/// The one field whose name fits `--flag`, if there is any.
fn by_name(preview: &Preview, flag: &str, names: &Names) -> Result<Option<usize>, String> {
    match names.find(&preview.names)[..] {
        [] => Ok(None),
        [at] => Ok(Some(at)),
        ref several => {
            let flags: Vec<_> =
                several.iter().map(|&at| format!("--{flag} {}", preview.flag_value(at))).collect();
            Err(format!(
                "several fields could be the {flag}.\n{}\nTo choose, pass {}",
                advice::fields(preview),
                flags.join(" or ")
            ))
        }
    }
}

fn time_unit(preview: &Preview, at: usize) -> TimeUnit {
    let named = preview.names.get(at).and_then(|name| names::time_unit(name));
    let by_magnitude =
        || TimeUnit::of_unix_time(preview.column(at).find_map(|time| time.parse().ok())?);
    named.or_else(by_magnitude).unwrap_or(TimeUnit::S)
}
