//! Turns a user's trace into a workload.
//!
//! Whether a trailing number is a weight is decided once for the whole trace, so all of it is read
//! first. Each distinct line is kept and parsed once, and a request is that line's index.

mod encoding;
mod fields;
mod layout;
mod lines;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::Read;

use crate::console::Console;
use crate::report::grouped;
use crate::workload::{self, MAX_REQUESTS, Request, Workload};
pub use fields::Separator;
use layout::{Layout, Row};
use lines::Lines;

const PROGRESS_STRIDE: usize = 1 << 14;

/// What the user has said about a trace.
#[derive(Clone, Copy, Default)]
pub struct Format {
    pub weights: Weights,
    /// Lines to ignore at the start.
    pub skip: u64,
}

#[derive(Clone, Copy, Default)]
pub enum Weights {
    #[default]
    Auto,
    None,
    After(Separator),
}

/// A distinct line, and the number of the line where it first appears.
struct Line {
    text: Box<str>,
    number: u64,
}

/// The lines of a trace that are not blank.
struct Text {
    /// In order of first appearance.
    distinct: Vec<Line>,
    /// For each line, its place in `distinct`.
    order: Vec<u32>,
}

/// Reads a whole trace. An error names the trace, and the line if one is at fault.
pub fn read(
    name: &str,
    input: &mut dyn Read,
    format: Format,
    console: &mut Console,
) -> Result<Workload, String> {
    Lines::open(input)
        .and_then(|lines| collect(lines, format.skip, MAX_REQUESTS, console))
        .and_then(|text| interpret(name, &text, format.weights, console))
        .map_err(|cause| format!("{name}: {cause}"))
}

fn collect(
    mut lines: Lines,
    skip: u64,
    limit: usize,
    console: &mut Console,
) -> Result<Text, String> {
    let mut seen = HashMap::<Box<str>, (u32, u64)>::new();
    let mut order = Vec::new();
    while let Some((number, text)) = lines.next()? {
        if number <= skip || text.trim().is_empty() {
            continue;
        }
        if order.len() == limit {
            let limit = grouped(limit as u64);
            return Err(format!(
                "line {number}: a trace may have {limit} requests; cut it with `head`"
            ));
        }
        if order.try_reserve(1).is_err() || seen.try_reserve(1).is_err() {
            return Err(format!("line {number}: out of memory; cut it with `head`"));
        }
        let index = match seen.get(text) {
            Some(&(index, _)) => index,
            None => {
                let index = seen.len() as u32;
                seen.insert(text.into(), (index, number));
                index
            }
        };
        order.push(index);
        if order.len() % PROGRESS_STRIDE == 0 {
            console.progress(format_args!("reading: {} lines", grouped(number)));
        }
    }
    let mut distinct: Vec<_> =
        (seen.into_iter()).map(|(text, (_, number))| Line { text, number }).collect();
    distinct.sort_unstable_by_key(|line| line.number);
    Ok(Text { distinct, order })
}

fn interpret(
    name: &str,
    text: &Text,
    weights: Weights,
    console: &mut Console,
) -> Result<Workload, String> {
    let layout = Layout::choose(&text.distinct, weights);
    let mut keys = HashMap::new();
    let mut footprint = 0u64;
    let mut reading = None;
    let mut doubts = Doubts::default();
    let mut parsed = Vec::with_capacity(text.distinct.len());

    for line in &text.distinct {
        if parsed.len() % PROGRESS_STRIDE == 0 {
            let percent = parsed.len() as u64 * 100 / text.distinct.len() as u64;
            console.progress(format_args!("numbering keys: {percent}%"));
        }
        let number = line.number;
        if line.text.contains(char::REPLACEMENT_CHARACTER) {
            doubts.undecoded.get_or_insert(number);
        }
        let row = (layout.parse(&line.text, keys.is_empty()))
            .map_err(|cause| format!("line {number}: {cause}"))?;
        parsed.push(match row {
            Row::Blank => None,
            Row::Heading => {
                let heading = fields::excerpt(&line.text);
                console.say("note", &format!("line {number}, {heading}, is a heading"));
                None
            }
            Row::Request { key, weight } => {
                reading.get_or_insert_with(|| layout.describe(number, &key, weight));
                if weight.is_none() && layout.is_weighted() {
                    doubts.unweighed.get_or_insert(number);
                }
                let weight = weight.unwrap_or(1).max(1);
                let key_count = keys.len() as u32;
                let key = match keys.entry(key) {
                    Entry::Vacant(entry) => {
                        footprint = footprint.saturating_add(weight);
                        entry.insert(Request { key: key_count, weight });
                        key_count
                    }
                    Entry::Occupied(entry) => {
                        if entry.get().weight != weight {
                            doubts.reweighed.get_or_insert(number);
                        }
                        entry.get().key
                    }
                };
                Some(Request { key, weight })
            }
        });
    }
    if keys.is_empty() {
        return Err("no requests; expected a key on each line".into());
    }
    if let (Weights::Auto, Layout::Keys { .. }) = (weights, layout) {
        doubts.columns = layout::first_with_columns(&text.distinct);
    }
    doubts.voice(weights, console);

    let mut requests = workload::room_for(text.order.len())?;
    requests.extend(text.order.iter().filter_map(|&line| parsed[line as usize]));
    Ok(Workload {
        name: name.to_owned(),
        reading,
        requests,
        distinct_keys: keys.len(),
        footprint,
        is_weighted: layout.is_weighted(),
    })
}

/// The first lines that are valid, yet hint that the trace was meant another way.
#[derive(Default)]
struct Doubts {
    /// No weight, where other lines have one.
    unweighed: Option<u64>,
    /// A known key with another weight.
    reweighed: Option<u64>,
    /// Bytes that are not UTF-8.
    undecoded: Option<u64>,
    /// Several columns, in a trace without weights.
    columns: Option<(u64, Separator)>,
}

impl Doubts {
    fn voice(&self, weights: Weights, console: &mut Console) {
        let advice = match weights {
            Weights::Auto => "; if the numbers belong to the keys, pass --weights none",
            Weights::None | Weights::After(_) => "",
        };
        if let Some(line) = self.unweighed {
            let note = format!("line {line} is the first with no weight, which counts as 1");
            console.say("note", &(note + advice));
        }
        if let Some(line) = self.reweighed {
            let note = format!("line {line} is the first to give a known key another weight");
            console.say("note", &(note + advice));
        }
        if let Some(line) = self.undecoded {
            let note = format!(
                "line {line} is the first with damaged or non-UTF-8 text; \
                 keys are compared byte for byte"
            );
            console.say("note", &note);
        }
        if let Some((line, separator)) = self.columns {
            let note = format!(
                "line {line} has a {separator} but no line ends in a weight, so whole lines are \
                 keys; --weights none confirms that"
            );
            console.say("note", &note);
        }
    }
}
