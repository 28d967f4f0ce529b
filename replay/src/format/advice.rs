//! Shows the fields of a trace that cannot be read as it is, and the flags that would read it.

use std::fmt::Write;

use super::names;
use super::preview::Preview;
use crate::text::{excerpt, grouped, printable};

const MAX_FIELDS: usize = 40;

/// Whether so few of `requests` repeat a key that the key was probably misjudged.
pub fn is_nearly_all_distinct(keys: usize, requests: usize) -> bool {
    requests > 1 && keys as u64 * 100 >= requests as u64 * 95
}

/// The fields of the first line, each with its number of distinct values.
pub fn fields(preview: &Preview) -> String {
    let (line, rows) = (preview.first_line, grouped(preview.rows.len() as u64));
    let mut text = format!("The fields of line {line}, and their distinct values in {rows} lines:");
    let count = preview.width().max(preview.names.len()).min(MAX_FIELDS);
    let name =
        |at: usize| preview.names.get(at).map_or(String::new(), |name| printable(name) + "  ");
    let width = (0..count).map(|at| name(at).chars().count()).max().unwrap_or(0);
    for at in 0..count {
        let value = excerpt(preview.column(at).next().unwrap_or(""));
        let distinct = grouped(preview.distinct(at) as u64);
        write!(text, "\n{:>4}  {:width$}{value} ({distinct})", at + 1, name(at))
            .expect("a String takes any text");
    }
    text
}

/// The fields, and the flags for the likeliest key other than those in `rejected`.
pub fn name_the_key(preview: &Preview, rejected: &[usize]) -> String {
    let advice = if is_arc(preview) {
        "If this is a trace of the ARC paper, pass --format arc".to_owned()
    } else if let Some(key) = likely_key(preview, rejected) {
        let mut flags = format!("--key {}", preview.flag_value(key));
        if let Some(size) = likely_size(preview, key) {
            flags += &format!(" --size {}", preview.flag_value(size));
        }
        format!("If {} is the key, pass {flags}", preview.label(key))
    } else {
        "If one field is the key, pass --key and its number".to_owned()
    };
    format!("{}\n{advice}", fields(preview))
}

/// The first column that looks like a time.
pub fn likely_time(preview: &Preview) -> Option<usize> {
    let mut columns = 0..preview.width().min(MAX_FIELDS);
    columns
        .clone()
        .find(|&at| preview.is_clock(at))
        .or_else(|| columns.find(|&at| preview.is_rising(at)))
}

/// Four numbers, of which the last counts the lines.
fn is_arc(preview: &Preview) -> bool {
    preview.names.is_empty()
        && preview.width() == 4
        && (0..4).all(|at| preview.is_whole(at))
        && preview.is_rising(3)
        && !preview.is_rising(0)
        && !preview.is_clock(3)
}

/// Whether the columns begin as libCacheSim's do: a time, an id and a size.
fn is_time_id_size(preview: &Preview) -> bool {
    let is_time = preview.is_clock(0) || preview.is_rising(0) || preview.distinct(0) == 1;
    preview.names.is_empty()
        && is_time
        && preview.is_numeric(0)
        && preview.is_whole(2)
        && (preview.width() == 3 || preview.width() == 4 && preview.is_numeric(3))
        && (preview.is_numeric(1) || preview.determines(1, 2))
}

/// The column with the most values that still repeat. Text is likelier to be a key than a number.
fn likely_key(preview: &Preview, rejected: &[usize]) -> Option<usize> {
    if is_time_id_size(preview) && !rejected.contains(&1) {
        return Some(1);
    }
    (0..preview.width().min(MAX_FIELDS))
        .filter(|at| !rejected.contains(at) && !preview.is_clock(*at) && !preview.is_rising(*at))
        .filter(|at| {
            !names::SIZE.find(&preview.names).contains(at)
                && !names::TIME.find(&preview.names).contains(at)
        })
        .rev()
        .max_by_key(|&at| {
            let distinct = preview.distinct(at);
            let repeats = distinct > 1 && !is_nearly_all_distinct(distinct, preview.rows.len());
            let is_path = preview.is_mostly(at, |field| field.contains('/'));
            (repeats, is_path, distinct * if preview.is_numeric(at) { 1 } else { 8 })
        })
}

/// A column with a name is left to that name, since a number in a log may as well be a status.
fn likely_size(preview: &Preview, key: usize) -> Option<usize> {
    let is_last_after_key =
        preview.names.is_empty() && preview.width() == key + 2 && preview.is_whole(key + 1);
    let is_status = |field: &str| {
        matches!(field, "200" | "204" | "206" | "301" | "302" | "304" | "404" | "500")
    };
    let follows_key = is_last_after_key
        && preview.determines(key, key + 1)
        && !preview.is_clock(key + 1)
        && !preview.is_mostly(key + 1, is_status);
    (follows_key || key == 1 && is_time_id_size(preview)).then_some(key + 1)
}
