//! One key a line, with an optional weight after it.
//!
//! `route 66` alone could be a key, or a key and a weight. The first lines decide that once for the
//! whole trace, and a line that does not fit is an error.

use super::columns::is_excel_hint;
use super::names;
use super::number::{is_number, parse_weight};
use super::options::Weights;
use super::record::{Kind, Record, Splitter};
use crate::input::Quoting;

/// Earlier ones are less likely to be part of a key. In `a;1,5`, the comma is a decimal one.
const SEPARATORS: [(Weights, u8, &str); 4] = [
    (Weights::Tab, b'\t', "tab"),
    (Weights::Semicolon, b';', "semicolon"),
    (Weights::Comma, b',', "comma"),
    (Weights::Space, b' ', "space"),
];

pub struct KeyList {
    /// The name of what comes before a weight, unless the whole line is the key.
    separator: Option<&'static str>,
    quoting: Quoting,
    is_guessed: bool,
    heading: Option<String>,
}

impl KeyList {
    pub fn new(sample: &[(u64, String)], weights: Weights) -> Self {
        let is_guessed = weights == Weights::Auto;
        let lines =
            || sample.iter().map(|(_, line)| line.trim()).filter(|line| !is_excel_hint(line));
        let separator = SEPARATORS.into_iter().find(|&(name, byte, _)| {
            let mut quoting = Quoting::new(byte);
            let ends_in_number = |line| {
                cut(&mut quoting, line)
                    .is_ok_and(|fields| fields.len() > 1 && is_number(&fields[fields.len() - 1]))
            };
            name == weights || (is_guessed && lines().any(ends_in_number))
        });
        let mut quoting = Quoting::new(separator.map_or(b'\t', |(_, byte, _)| byte));
        let first = lines().next().unwrap_or("");
        let is_heading = match &cut(&mut quoting, first).unwrap_or_default()[..] {
            [_, last] => separator.is_some() && names::SIZE.fits(last),
            // A lone title differs from a key in that it does not come again.
            [only] if is_guessed && only.starts_with(char::is_alphabetic) => {
                (names::KEY.fits(only) || names::URL.fits(only))
                    && !lines().skip(1).any(|line| line == first)
            }
            _ => false,
        };
        let heading = is_heading.then(|| first.to_owned());
        Self { separator: separator.map(|(.., name)| name), quoting, is_guessed, heading }
    }

    fn split_weighted(
        &mut self,
        line: &str,
        separator: &str,
        record: &mut Record,
    ) -> Result<(), String> {
        let mut fields = cut(&mut self.quoting, line)?;
        let ends_in_number =
            |key: &String| key.rsplit_once(' ').is_some_and(|(_, last)| is_number(last));
        let is_doubtful = match &fields[..] {
            [key] => !line.starts_with('"') && ends_in_number(key),
            _ => fields.len() > 2 && separator != "space",
        };
        let weight = if fields.len() > 1 { fields.pop() } else { None };
        let fault = if self.is_guessed && is_doubtful {
            Some(format!("this is not a key, a {separator} and a weight"))
        } else {
            weight.as_deref().and_then(|weight| parse_weight(weight).err())
        };
        if let Some(fault) = fault {
            return Err(fault + "; --weights says how lines end, and --skip passes over a heading");
        }
        record.push(&fields.join(char::from(self.quoting.delimiter).encode_utf8(&mut [0; 4])));
        record.push(weight.as_deref().unwrap_or(""));
        Ok(())
    }
}

impl Splitter for KeyList {
    fn names(&self) -> Vec<String> {
        vec!["key".into(), "weight".into()]
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        let trimmed = line.trim();
        record.clear();
        if is_excel_hint(trimmed) || self.heading.as_deref() == Some(trimmed) {
            return Ok(Kind::Filler);
        }
        if let Some(separator) = self.separator {
            self.split_weighted(line, separator, record)?;
        } else if !trimmed.starts_with('"') {
            record.push(trimmed);
        } else {
            match cut(&mut self.quoting, trimmed) {
                Ok(fields) if trimmed.ends_with('"') => record.push(&fields.join("\t")),
                Err(cause) if self.is_guessed => {
                    return Err(cause + "; if quotes belong to the keys, pass --weights none");
                }
                _ => record.push(trimmed),
            }
        }
        Ok(if record.len() == 0 { Kind::Filler } else { Kind::Row })
    }
}

/// The fields of `line`, without empty ones at its end.
fn cut(quoting: &mut Quoting, line: &str) -> Result<Vec<String>, String> {
    let mut fields = Vec::new();
    quoting.cut(line, |field| fields.push(field.to_owned()))?;
    while fields.pop_if(|field| field.is_empty()).is_some() {}
    Ok(fields)
}
