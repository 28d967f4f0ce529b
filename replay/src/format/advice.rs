//! Shows the fields of a trace that cannot be read as it is.
//!
//! A key is suggested only for the shapes of known traces. Elsewhere, a client's address repeats
//! just as a key does, and a guess would lead to a figure that is plausible and wrong.

use std::fmt::Write;

use super::preview::Preview;
use super::request_line::is_status;
use crate::text::{excerpt, grouped, printable};

const MAX_FIELDS: usize = 60;

/// The fields of the first line, each with its number of distinct values.
pub fn fields(preview: &Preview) -> String {
    let (line, rows) = (preview.first_line, grouped(preview.rows.len() as u64));
    let mut text = format!("The fields of line {line}, and their distinct values in {rows} lines:");
    let count = preview.field_count().min(MAX_FIELDS);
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

/// The fields, and how to name the key among them.
pub fn name_the_key(preview: &Preview) -> String {
    let advice = if is_arc(preview) {
        "If this is a trace of the ARC paper, pass --format arc"
    } else if is_time_id_size(preview) {
        "If these are a time, a key and a size, pass --key 2 --size 3"
    } else {
        "If one field is the key, give its name or number to --key"
    };
    format!("{}\n{advice}", fields(preview))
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
        && preview.determines(&[1], 2)
        && !preview.is_mostly(2, is_status)
}
