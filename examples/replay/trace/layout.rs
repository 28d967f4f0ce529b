//! Decides once for a whole trace where keys end and weights begin, and holds each line to it.
//!
//! A key is any text, so `route 66` alone could be a key, or a key and a weight. Deciding line by
//! line would read some keys one way and some the other. Here a line that does not fit the
//! trace's layout is an error.

use std::borrow::Cow;

use super::fields::{self, Fields, Separator};
use super::{Line, Weights};

/// Words that mark the weight column of a heading.
const WEIGHT_TITLES: [&str; 6] = ["weight", "size", "bytes", "cost", "length", "len"];

#[derive(Clone, Copy)]
pub enum Layout {
    /// The whole line is the key.
    Keys { is_guessed: bool },
    Weighted {
        separator: Separator,
        /// The line that the layout was guessed from, unless the user named it.
        guessed_from: Option<u64>,
    },
}

pub enum Row<'a> {
    /// Nothing but empty columns.
    Blank,
    Heading,
    Request {
        key: Cow<'a, str>,
        weight: Option<u64>,
    },
}

impl Layout {
    pub fn choose(lines: &[Line], weights: Weights) -> Self {
        match weights {
            Weights::None => Self::Keys { is_guessed: false },
            Weights::After(separator) => Self::Weighted { separator, guessed_from: None },
            Weights::Auto => (lines.iter())
                .filter_map(|line| Some((before_number(&line.text)?, line.number)))
                .min()
                .map_or(Self::Keys { is_guessed: true }, |(separator, line)| Self::Weighted {
                    separator,
                    guessed_from: Some(line),
                }),
        }
    }

    pub fn is_weighted(self) -> bool {
        matches!(self, Self::Weighted { .. })
    }

    /// Reads one line. A heading is looked for only `at_start`, before the first request.
    pub fn parse(self, line: &str, at_start: bool) -> Result<Row<'_>, String> {
        let trimmed = line.trim();
        if fields::has_open_quote(trimmed) && !matches!(self, Self::Keys { is_guessed: false }) {
            return Err("a quote is not closed on this line; \
                        if quotes belong to the keys, pass --weights none"
                .into());
        }
        // Excel reads and writes this line to name the separator.
        if at_start && matches!(line, "sep=," | "sep=;" | "sep=\t") {
            return Ok(Row::Heading);
        }
        let Self::Weighted { separator, guessed_from } = self else {
            return Ok(match fields::unquote(trimmed) {
                key if key.is_empty() => Row::Blank,
                key => Row::Request { key, weight: None },
            });
        };

        let fields = separator.split(line);
        if at_start && fields.last.is_some_and(is_weight_title) && !fields.has_more_columns {
            return Ok(Row::Heading);
        }
        if let Some(model) = guessed_from {
            check_guess(line, &fields, separator, model)?;
        }
        let key = fields::unquote(fields.key);
        let last = fields.last.filter(|last| !fields::unquote(last).is_empty());
        match (key.is_empty(), last) {
            (true, None) => Ok(Row::Blank),
            (true, Some(_)) => Err(format!("there is no key before the {separator}")),
            (false, last) => match last.map(fields::parse_weight).transpose() {
                Ok(weight) => Ok(Row::Request { key, weight }),
                Err(cause) => Err(cause + &advice(last, guessed_from, at_start)),
            },
        }
    }

    /// Says how the trace is read, with the request on `line` as the example.
    pub fn describe(self, line: u64, key: &str, weight: Option<u64>) -> String {
        let key = fields::excerpt(key);
        match self {
            Self::Keys { .. } => format!("keys without weights (line {line}: key {key})"),
            Self::Weighted { separator, .. } => {
                let weight = weight.unwrap_or(1);
                format!("key, {separator}, weight (line {line}: key {key}, weight {weight})")
            }
        }
    }
}

/// The first line with a tab, comma or semicolon between two fields.
pub fn first_with_columns(lines: &[Line]) -> Option<(u64, Separator)> {
    lines.iter().find_map(|line| {
        [Separator::Tab, Separator::Comma, Separator::Semicolon]
            .into_iter()
            .find(|separator| separator.split(line.text.trim()).last.is_some())
            .map(|separator| (line.number, separator))
    })
}

/// The separator before the number that ends `line`, if it ends in one.
fn before_number(line: &str) -> Option<Separator> {
    Separator::ALL.into_iter().find(|separator| separator.split(line).ends_in_number())
}

/// Refuses a line that a guessed separator might misread.
fn check_guess(line: &str, fields: &Fields, guess: Separator, model: u64) -> Result<(), String> {
    if fields.has_more_columns {
        return Err(format!(
            "more than two columns; keep only the key and the weight, or pass --weights {guess} \
             if the last is the weight, or --weights none if the whole line is the key"
        ));
    }
    match before_number(line) {
        Some(other) if other != guess && fields.last.is_none() => Err(format!(
            "a number follows a {other} here, but a {guess} on line {model}; use one separator, \
             or pass --weights {guess} if this number belongs to the key, or --weights none if \
             all of them do"
        )),
        _ => Ok(()),
    }
}

fn is_weight_title(field: &str) -> bool {
    let title = field.to_lowercase();
    (title.split(|c: char| !c.is_alphabetic())).any(|word| WEIGHT_TITLES.contains(&word))
        && !title.contains(|c: char| c.is_ascii_digit())
}

/// Ways out of a bad weight that may not have been meant as one.
fn advice(last: Option<&str>, guessed_from: Option<u64>, at_start: bool) -> String {
    let mut advice = String::new();
    if let Some(model) = guessed_from {
        advice += &format!(
            "; weights are expected because line {model} ends in a number \
             (if whole lines are keys, pass --weights none)"
        );
    }
    if at_start || last.is_some_and(is_weight_title) {
        advice += "; --skip N passes over a heading";
    }
    advice
}
