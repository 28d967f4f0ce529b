//! Decides once for a whole trace where keys end and weights begin, and holds each line to it.
//!
//! A key is any text, so `route 66` alone could be a key, or a key and a weight. Deciding line by
//! line would read some keys one way and some the other. Here a line that does not fit the
//! trace's layout is an error.

use std::borrow::Cow;
use std::str::FromStr;

use super::split::{self, Fields, Separator};
use crate::format::number::parse_weight;
use crate::input::Line;

/// Words that mark the weight column of a heading.
const WEIGHT_TITLES: [&str; 6] = ["weight", "size", "bytes", "cost", "length", "len"];

/// What the user has said about weights.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Weights {
    #[default]
    Auto,
    None,
    After(Separator),
}

impl FromStr for Weights {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "none" => Ok(Self::None),
            name => (Separator::ALL.into_iter())
                .find(|separator| separator.to_string() == name)
                .map(Self::After)
                .ok_or("expected auto, none, tab, comma, semicolon or space"),
        }
    }
}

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
    pub fn choose<'a>(lines: impl Iterator<Item = Line<'a>>, weights: Weights) -> Self {
        match weights {
            Weights::None => Self::Keys { is_guessed: false },
            Weights::After(separator) => Self::Weighted { separator, guessed_from: None },
            Weights::Auto => lines
                .filter_map(|line| Some((before_number(line.text)?, line.number)))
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
        if split::has_open_quote(trimmed) && !matches!(self, Self::Keys { is_guessed: false }) {
            return Err("a quote is not closed on this line; \
                        if quotes belong to the keys, pass --weights none"
                .into());
        }
        // Excel reads and writes this line to name the separator.
        if at_start && matches!(line, "sep=," | "sep=;" | "sep=\t") {
            return Ok(Row::Heading);
        }
        let Self::Weighted { separator, guessed_from } = self else {
            return Ok(match split::unquote(trimmed) {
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
        let key = split::unquote(fields.key);
        let last = fields.last.filter(|last| !split::unquote(last).is_empty());
        match (key.is_empty(), last) {
            (true, None) => Ok(Row::Blank),
            (true, Some(_)) => Err(format!("there is no key before the {separator}")),
            (false, last) => match last.map(|last| parse_weight(&split::unquote(last))).transpose()
            {
                Ok(weight) => Ok(Row::Request { key, weight }),
                Err(cause) => Err(cause + &advice(last, guessed_from, at_start)),
            },
        }
    }

    /// Says how the trace is read.
    pub fn describe(self) -> String {
        match self {
            Self::Keys { .. } => "keys without weights".into(),
            Self::Weighted { separator, .. } => format!("key, {separator}, weight"),
        }
    }
}

/// The first line with a tab, comma or semicolon between two fields.
pub fn first_with_columns<'a>(lines: impl Iterator<Item = Line<'a>>) -> Option<(u64, Separator)> {
    lines.filter(|line| line.text.contains(['\t', ',', ';'])).find_map(|line| {
        [Separator::Tab, Separator::Comma, Separator::Semicolon]
            .into_iter()
            .find(|separator| separator.split(line.text.trim()).last.is_some())
            .map(|separator| (line.number, separator))
    })
}

/// The separator before the number that ends `line`, if it ends in one.
fn before_number(line: &str) -> Option<Separator> {
    (Separator::ALL.into_iter())
        .filter(|separator| separator.is_in(line))
        .find(|separator| separator.split(line).ends_in_number())
}

/// Refuses a line that a guessed separator might misread.
fn check_guess(line: &str, fields: &Fields, guess: Separator, model: u64) -> Result<(), String> {
    if fields.has_more_columns {
        return Err(format!(
            "more than two columns; name the key with --key, or pass --weights {guess} \
             if the last is the weight, or --weights none if the whole line is the key"
        ));
    }
    if fields.last.is_some() {
        return Ok(());
    }
    match before_number(line) {
        Some(other) if other != guess => Err(format!(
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
