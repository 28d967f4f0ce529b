//! Reads a list of keys.
//!
//! Whether a trailing number is a weight is decided once for the whole trace, so all of it is read
//! first. Each distinct line is kept and parsed once.

use super::layout::{self, Layout, Row, Weights};
use crate::console::{Console, PROGRESS_STRIDE};
use crate::format::builder::{Builder, Fault, Meaning};
use crate::input::{Line, Lines};
use crate::interner::Interner;
use crate::text::{excerpt, grouped};
use crate::workload::Request;

/// The lines of a trace that are not blank.
#[derive(Default)]
struct Listing {
    distinct: Interner,
    /// For each distinct line, the number of the line where it first appears.
    numbers: Vec<u32>,
    /// For each line, its place in `distinct`.
    order: Vec<u32>,
}

/// What a distinct line turned out to be.
#[derive(Clone, Copy)]
enum Parsed {
    Request(Request),
    Ignored,
    Malformed,
}

impl Listing {
    fn collect(mut lines: Lines, console: &Console) -> Result<Self, String> {
        let mut listing = Self::default();
        while let Some(Line { number, text }) = lines.next()? {
            let id =
                listing.distinct.intern(text).map_err(|cause| format!("line {number}: {cause}"))?;
            if listing.order.try_reserve(1).is_err() {
                return Err(format!("line {number}: out of memory; cut the trace with `head`"));
            }
            if id as usize == listing.numbers.len() {
                listing.numbers.push(number as u32);
            }
            listing.order.push(id);
            if listing.order.len() % PROGRESS_STRIDE == 0 {
                console.progress(format_args!("reading: {} lines", grouped(number)));
            }
        }
        Ok(listing)
    }

    fn distinct_lines(&self) -> impl Iterator<Item = Line<'_>> {
        (self.numbers.iter().zip(0..))
            .map(|(&number, id)| Line { number: number.into(), text: self.distinct.get(id) })
    }

    /// Whether `line` is the title of a file's only column.
    fn is_title(&self, line: Line<'_>) -> bool {
        line.number == u64::from(self.numbers[0])
            && line.text.trim().trim_matches('"').eq_ignore_ascii_case("key")
            && self.order.len() > 1
            && !self.order[1..].contains(&0)
    }
}

pub fn read(lines: Lines, weights: Weights, out: &mut Builder<'_>) -> Result<Meaning, String> {
    let console = out.console();
    let listing = Listing::collect(lines, console)?;
    let layout = Layout::choose(listing.distinct_lines(), weights);
    let mut first_unweighed = None;
    let mut first_reweighed = None;
    let mut first_weights = Vec::new();
    let mut parsed = Vec::with_capacity(listing.numbers.len());

    for line in listing.distinct_lines() {
        if parsed.len() % PROGRESS_STRIDE == 0 {
            let percent = parsed.len() as u64 * 100 / listing.numbers.len() as u64;
            console.progress(format_args!("numbering keys: {percent}%"));
        }
        out.at_line(line.number);
        let row = match weights {
            Weights::Auto if listing.is_title(line) => Ok(Row::Heading),
            _ => layout.parse(line.text, first_weights.is_empty()),
        };
        parsed.push(match row {
            Err(cause) => {
                out.tolerate(Fault::Malformed(cause))?;
                Parsed::Malformed
            }
            Ok(Row::Blank) => Parsed::Ignored,
            Ok(Row::Heading) => {
                console.note(&format!(
                    "line {}, {}, is a heading",
                    line.number,
                    excerpt(line.text)
                ));
                Parsed::Ignored
            }
            Ok(Row::Request { key, weight }) => {
                if weight.is_none() && layout.is_weighted() {
                    first_unweighed.get_or_insert(line.number);
                }
                let key = out.intern(&key).map_err(|fault| out.locate(fault))?;
                let weight = weight.unwrap_or(1).max(1);
                match first_weights.get(key as usize) {
                    None => first_weights.push(weight),
                    Some(&first) if first != weight => {
                        _ = first_reweighed.get_or_insert(line.number)
                    }
                    Some(_) => {}
                }
                Parsed::Request(Request { key, weight })
            }
        });
    }

    let mut malformed = 0;
    for &id in &listing.order {
        match parsed[id as usize] {
            Parsed::Request(request) => out.push(request).map_err(|fault| out.locate(fault))?,
            Parsed::Malformed => malformed += 1,
            Parsed::Ignored => {}
        }
    }
    out.recount_malformed(malformed);

    let is_guessed = weights == Weights::Auto;
    let advice =
        if is_guessed { "; if the numbers belong to the keys, pass --weights none" } else { "" };
    if let Some(line) = first_unweighed {
        console
            .note(&format!("line {line} is the first with no weight, which counts as 1{advice}"));
    }
    if let Some(line) = first_reweighed {
        console
            .note(&format!("line {line} is the first to give a known key another weight{advice}"));
    }
    if is_guessed
        && !layout.is_weighted()
        && let Some((line, separator)) = layout::first_with_columns(listing.distinct_lines())
    {
        console.note(&format!(
            "line {line} has a {separator} but no line ends in a weight, so whole lines are \
             keys; --weights none confirms that, and --key picks a column"
        ));
    }
    Ok(Meaning { description: layout.describe(), is_weighted: layout.is_weighted() })
}
