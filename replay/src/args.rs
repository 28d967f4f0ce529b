//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

use crate::capacity::{CapacityList, parse_amount};
use crate::format::ReadOptions;
use crate::text::grouped;
use crate::workload::MAX_REQUESTS;

const MAX_THREADS: usize = 1024;

/// Replays requests against a secondhand cache: get the key, and insert it on a miss.
#[derive(Parser)]
#[command(name = "secondhand-replay", version, after_help = include_str!("help.txt"))]
#[command(args_override_self = true, next_line_help = true)]
pub struct Args {
    /// A log or trace, or - for standard input [default: a built-in Zipf workload]
    pub trace: Option<PathBuf>,

    /// The most weight that the cache holds (entries, without weights): 5000, 20k, 1.5M,
    /// 64MiB, or 10% of the weight of all distinct keys. Repeat it or list with commas.
    /// A range such as 1k..1M is ten capacities, each a fixed multiple of the last.
    /// [default: 1%,10%,25% for a trace, 100k without one, 0.1%..100% with --svg]
    #[arg(short, long, value_name = "N", verbatim_doc_comment, allow_negative_numbers = true)]
    pub capacity: Vec<CapacityList>,

    /// Threads that share the cache. Each takes the next 32 requests, so with several
    /// the order is nearly, but not exactly, the trace's.
    /// [default: 1 for a trace, all cores for the built-in workload]
    #[arg(short, long, value_name = "T", verbatim_doc_comment)]
    #[arg(value_parser = |text: &str| parse_count(text, MAX_THREADS))]
    pub threads: Option<usize>,

    /// How the cache picks its victims
    #[arg(short, long, value_name = "P", default_value = "adaptive", ignore_case = true)]
    pub policy: Policy,

    /// Expire each entry this long after its insertion, by the trace's times: 90, 90s, 5m, 2h
    #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
    pub ttl: Option<Duration>,

    /// Length of the built-in workload [default: 10M]
    #[arg(short = 'n', long, value_name = "N")]
    #[arg(value_parser = |text: &str| parse_count(text, MAX_REQUESTS))]
    pub requests: Option<usize>,

    /// Print JSON in place of the table
    #[arg(long)]
    pub json: bool,

    /// Also draw hit ratio against capacity in this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,

    #[command(flatten, next_help_heading = "Reading a trace")]
    pub read: ReadOptions,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Policy {
    Adaptive,
    Clock,
}

impl From<Policy> for secondhand::Policy {
    fn from(policy: Policy) -> Self {
        match policy {
            Policy::Adaptive => Self::Adaptive,
            Policy::Clock => Self::Clock,
        }
    }
}

fn parse_count(text: &str, max: usize) -> Result<usize, String> {
    match parse_amount(text) {
        Ok(count) if (1..=max as u64).contains(&count) => Ok(count as usize),
        _ => Err(format!("expected a number from 1 to {}", grouped(max as u64))),
    }
}

fn parse_ttl(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    let ttl = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    ttl.filter(|ttl| !ttl.is_zero() && *ttl <= CENTURY)
        .ok_or_else(|| "expected a time above 0 and below 100 years, such as 90s, 5m or 2h".into())
}
