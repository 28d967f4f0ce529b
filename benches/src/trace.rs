//! Traces of `key` or `key size` lines, and the capacities to try on each.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use lzma_rust2::XzReader;

const CAPACITY_PERCENTS: [u64; 3] = [1, 10, 25];
const MIN_CAPACITY: u64 = 64;

/// One line of a trace.
#[derive(Clone, Copy)]
pub struct Request {
    /// What is asked for.
    pub key: u64,
    /// At least 1.
    pub weight: u32,
}

/// One file.
pub struct Trace {
    /// The file's name, without its extensions.
    pub name: String,
    /// Never empty.
    pub requests: Vec<Request>,
    /// Whether its lines have sizes.
    pub is_weighted: bool,
    /// How many keys it has.
    pub distinct_keys: u64,
    /// The weight of all distinct keys, each as first requested.
    pub footprint: u64,
}

impl Trace {
    /// The capacities at which hit ratios are compared.
    pub fn capacities(&self) -> [u64; 3] {
        CAPACITY_PERCENTS.map(|percent| (self.footprint * percent / 100).max(MIN_CAPACITY))
    }

    /// `None` if the first line is not a request, and an error if a later one is not.
    fn parse(name: &str, input: impl Read) -> Result<Option<Self>> {
        let mut requests = Vec::new();
        let mut is_weighted = None;
        for (line, number) in BufReader::new(input).split(b'\n').zip(1u64..) {
            let line = line?;
            let line = String::from_utf8_lossy(&line);
            let line = line.trim_start_matches('\u{feff}').trim();
            if line.is_empty() {
                continue;
            }
            let (key, size) = match (parse_line(line), is_weighted) {
                (None, None) => return Ok(None),
                (Some((key, size)), _) if is_weighted != Some(size.is_none()) => (key, size),
                (_, Some(true)) => bail!("line {number}: expected a key and a size below 2^32"),
                _ => bail!("line {number}: expected a decimal key alone"),
            };
            is_weighted = Some(size.is_some());
            let weight = size.unwrap_or(1).max(1);
            requests.push(Request { key, weight });
        }
        let mut seen = HashSet::new();
        let first_requests = requests.iter().filter(|request| seen.insert(request.key));
        let footprint = first_requests.map(|first| u64::from(first.weight)).sum();
        Ok(is_weighted.map(|is_weighted| Self {
            name: name.to_owned(),
            requests,
            is_weighted,
            distinct_keys: seen.len() as u64,
            footprint,
        }))
    }
}

fn parse_line(line: &str) -> Option<(u64, Option<u32>)> {
    Some(match line.split_once([' ', '\t']) {
        Some((key, size)) => (key.parse().ok()?, Some(size.trim().parse().ok()?)),
        None => (line.parse().ok()?, None),
    })
}

/// The traces in `folder`, by name. If any `filters` are given, a name must contain one.
pub fn read_folder(folder: &Path, filters: &[String]) -> Result<Vec<Trace>> {
    let mut paths: Vec<PathBuf> = fs::read_dir(folder)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .with_context(|| format!("cannot list {}", folder.display()))?;
    paths.sort();
    let mut traces = Vec::new();
    for path in paths {
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = file_name.trim_end_matches(".xz").trim_end_matches(".txt");
        if !filters.is_empty() && !filters.iter().any(|filter| name.contains(filter)) {
            continue;
        }
        match read_file(&path, name).with_context(|| format!("in {}", path.display()))? {
            Some(trace) => traces.push(trace),
            None => eprintln!("left out: {file_name} does not start with `key` or `key size`"),
        }
    }
    Ok(traces)
}

fn read_file(path: &Path, name: &str) -> Result<Option<Trace>> {
    if path.is_dir() {
        return Ok(None);
    }
    let file = File::open(path)?;
    if path.extension().is_some_and(|extension| extension == "xz") {
        Trace::parse(name, XzReader::new(BufReader::new(file), true))
    } else {
        Trace::parse(name, file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Option<Trace>> {
        Trace::parse("test", text.as_bytes())
    }

    #[test]
    fn capacities_are_shares_of_the_distinct_bytes() {
        let trace = parse("1 400\n2 600\r\n\n1 400\n").unwrap().unwrap();
        assert_eq!(trace.requests.len(), 3);
        assert_eq!(trace.capacities(), [MIN_CAPACITY, 100, 250]);
    }

    #[test]
    fn prose_is_no_trace_but_a_bad_line_is_an_error() {
        assert!(parse("# Traces\n1\n").unwrap().is_none());
        for text in ["1\nx\n", "1\n2 5\n", "1 5\n2\n"] {
            let error = parse(text).err().unwrap().to_string();
            assert!(error.starts_with("line 2"), "{error}");
        }
    }
}
