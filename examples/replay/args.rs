//! The command line.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::thread;

use lexopt::prelude::*;
use secondhand::Policy;

use crate::capacity::{Capacity, parse_amount};
use crate::report::grouped;
use crate::trace::{Format, Separator, Weights};
use crate::workload::MAX_REQUESTS;

pub const HELP: &str = include_str!("help.txt");

const MAX_THREADS: u64 = 1024;
const ZIPF_REQUESTS: usize = 10_000_000;
const ZIPF_CAPACITY: Capacity = Capacity::Weight(100_000);
const TRACE_CAPACITIES: [Capacity; 3] =
    [Capacity::Percent(1.0), Capacity::Percent(10.0), Capacity::Percent(25.0)];

pub enum Command {
    Help,
    Replay(Settings),
}

pub struct Settings {
    pub source: Source,
    /// Never empty.
    pub capacities: Vec<Capacity>,
    /// At least 1.
    pub threads: usize,
    pub policy: Policy,
}

/// Where the requests come from.
pub enum Source {
    Zipf { requests: usize },
    Stdin(Format),
    File(PathBuf, Format),
}

pub fn parse(args: impl IntoIterator<Item = OsString>) -> Result<Command, lexopt::Error> {
    let mut parser = lexopt::Parser::from_args(args);
    let mut trace = None;
    let mut format = None::<Format>;
    let mut capacities = Vec::new();
    let mut threads = None;
    let mut requests = None;
    let mut policy = Policy::Adaptive;

    while let Some(arg) = parser.next()? {
        match arg {
            Short('h') | Long("help") => return Ok(Command::Help),
            Short('c') | Long("capacity") => {
                capacities.extend(value(&mut parser, "capacity", Capacity::parse_list)?);
            }
            Short('t') | Long("threads") => {
                threads = Some(count(&mut parser, "threads", 1..=MAX_THREADS)?);
            }
            Short('n') | Long("requests") => {
                requests = Some(count(&mut parser, "requests", 1..=MAX_REQUESTS as u64)?);
            }
            Short('p') | Long("policy") => policy = value(&mut parser, "policy", parse_policy)?,
            Short('w') | Long("weights") => {
                format.get_or_insert_default().weights =
                    value(&mut parser, "weights", parse_weights)?;
            }
            Long("skip") => {
                format.get_or_insert_default().skip = value(&mut parser, "skip", parse_amount)?;
            }
            Value(path) if trace.is_none() => trace = Some(path),
            Value(extra) => {
                return Err(format!(
                    "{extra:?} would be a second trace; give one, and list capacities as 100,200"
                )
                .into());
            }
            _ => return Err(arg.unexpected()),
        }
    }

    let source = match trace {
        None if format.is_some() => return Err("--weights and --skip need a trace".into()),
        None => Source::Zipf { requests: requests.unwrap_or(ZIPF_REQUESTS) },
        Some(_) if requests.is_some() => {
            return Err("--requests is for the built-in workload; cut a trace with `head`".into());
        }
        Some(path) if path == "-" => Source::Stdin(format.unwrap_or_default()),
        Some(path) => Source::File(path.into(), format.unwrap_or_default()),
    };
    let (default_threads, default_capacities) = match source {
        Source::Zipf { .. } => (all_cores(), &[ZIPF_CAPACITY][..]),
        Source::Stdin(_) | Source::File(..) => (1, &TRACE_CAPACITIES[..]),
    };
    if capacities.is_empty() {
        capacities.extend(default_capacities);
    }
    Ok(Command::Replay(Settings {
        source,
        capacities,
        threads: threads.unwrap_or(default_threads),
        policy,
    }))
}

fn all_cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// Parses the value of `--flag`, and names both if that fails.
fn value<T>(
    parser: &mut lexopt::Parser,
    flag: &str,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, lexopt::Error> {
    let text = parser.value()?.string()?;
    parse(&text).map_err(|cause| format!("--{flag} {text:?}: {cause}").into())
}

fn count(
    parser: &mut lexopt::Parser,
    flag: &str,
    range: RangeInclusive<u64>,
) -> Result<usize, lexopt::Error> {
    value(parser, flag, |text| match parse_amount(text) {
        Ok(count) if range.contains(&count) => Ok(count as usize),
        _ => Err(format!("expected a number from {} to {}", range.start(), grouped(*range.end()))),
    })
}

fn parse_policy(text: &str) -> Result<Policy, String> {
    match text.to_ascii_lowercase().as_str() {
        "adaptive" => Ok(Policy::Adaptive),
        "clock" => Ok(Policy::Clock),
        _ => Err("expected adaptive or clock".into()),
    }
}

fn parse_weights(text: &str) -> Result<Weights, String> {
    match text.to_ascii_lowercase().as_str() {
        "auto" => Ok(Weights::Auto),
        "none" => Ok(Weights::None),
        name => (Separator::ALL.into_iter())
            .find(|separator| separator.to_string() == name)
            .map(Weights::After)
            .ok_or_else(|| "expected auto, none, tab, comma, semicolon or space".into()),
    }
}
