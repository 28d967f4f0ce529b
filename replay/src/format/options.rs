//! What the user has said about a trace.

use std::fmt;

use clap::ValueEnum;

use super::time::TimeUnit;
use crate::capacity::parse_amount;

#[derive(clap::Args, Default, PartialEq)]
pub struct ReadOptions {
    /// The trace's format [default: detected]
    #[arg(short, long, value_name = "F", ignore_case = true)]
    pub format: Option<Format>,

    /// The field that holds the key: a name, or a number from 1. List several to join them
    #[arg(short, long, value_name = "FIELD", value_delimiter = ',')]
    pub key: Vec<String>,

    /// The field that holds the weight, or none to count entries
    #[arg(short, long, value_name = "FIELD")]
    pub size: Option<String>,

    /// The field that holds the time, for --ttl
    #[arg(long, value_name = "FIELD")]
    pub time: Option<String>,

    /// The unit of a time that is a number [default: from the field's name, or its magnitude]
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,

    /// What separates columns: tab, comma, semicolon, space or one character [default: detected]
    #[arg(short, long, value_name = "D", value_parser = parse_delimiter)]
    pub delimiter: Option<u8>,

    /// In a list of keys, what comes before a weight: tab, comma, semicolon or space;
    /// none if the whole line is the key [default: auto]
    #[arg(
        short,
        long,
        value_name = "W",
        ignore_case = true,
        hide_possible_values = true,
        verbatim_doc_comment
    )]
    #[arg(conflicts_with_all = ["key", "size", "time", "delimiter"])]
    pub weights: Option<Weights>,

    /// Ignore the first N lines of the trace
    #[arg(long, value_name = "N", value_parser = parse_amount)]
    pub skip: Option<u64>,

    /// Count malformed lines and go on, in place of stopping at the first
    #[arg(long)]
    pub skip_malformed: bool,

    /// Count writes and deletions as requests too
    #[arg(long)]
    pub all_operations: bool,

    /// Go on even if nearly every key is distinct
    #[arg(long)]
    pub allow_distinct: bool,
}

impl ReadOptions {
    pub fn ignores_sizes(&self) -> bool {
        self.size.as_deref() == Some("none")
    }

    /// Whether `--weights` says how a list of keys is laid out.
    pub fn names_weights(&self) -> bool {
        self.weights.is_some_and(|weights| weights != Weights::Auto)
    }

    /// The fields that flags name.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        let size = self.size.iter().filter(|_| !self.ignores_sizes());
        self.key.iter().chain(size).chain(&self.time).map(String::as_str)
    }

    pub fn implies_fields(&self) -> bool {
        self.fields().next().is_some() || self.delimiter.is_some()
    }
}

/// What stands between a key and its weight in a list of keys.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Weights {
    Auto,
    None,
    Tab,
    Comma,
    Semicolon,
    Space,
}

/// What the rest of the command line asks of a trace.
#[derive(Clone, Copy)]
pub struct Needs {
    /// Expiry is replayed, so a trace without times is an error.
    pub times: bool,
    /// A capacity is in bytes, so sizes are used if there are any.
    pub sizes: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// One key a line, with an optional weight
    Keys,
    /// Text with an HTTP request in each line, as servers and proxies write it
    AccessLog,
    /// Columns under a #Fields heading, as IIS and CloudFront write them
    W3c,
    /// Pairs such as key=value
    Logfmt,
    /// The output of Redis's MONITOR
    Redis,
    /// Columns, separated by commas, tabs, semicolons, bars or spaces
    Csv,
    /// One JSON object a line
    Jsonl,
    /// Twitter's cache traces, in seven columns
    Twitter,
    /// libCacheSim's text: time, id, size
    Libcachesim,
    /// libCacheSim's binary records
    OracleGeneral,
    /// The ARC paper's traces: first block, number of blocks, and two more columns
    Arc,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no format is hidden").get_name())
    }
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"comma" => Ok(b','),
        b"semicolon" => Ok(b';'),
        b"space" => Ok(b' '),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected tab, comma, semicolon, space, or one ASCII character but a quote"),
    }
}
