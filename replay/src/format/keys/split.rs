//! Cuts a line into a key, which may hold the separator, and what follows it.

use std::borrow::Cow;
use std::fmt;

use crate::format::number::is_number;

/// What stands between a key and its weight. Earlier ones are less likely to be part of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Separator {
    Tab,
    /// Before the comma, which in `a;1,5` is a decimal comma.
    Semicolon,
    Comma,
    Space,
}

impl Separator {
    pub const ALL: [Self; 4] = [Self::Tab, Self::Semicolon, Self::Comma, Self::Space];

    fn matches(self, c: char) -> bool {
        match self {
            Self::Tab => c == '\t',
            Self::Comma => c == ',',
            Self::Semicolon => c == ';',
            Self::Space => c.is_whitespace(),
        }
    }

    pub fn is_in(self, line: &str) -> bool {
        line.contains(|c| self.matches(c))
    }

    /// Splits `line` at its last separator outside quotes. Empty columns at its end do not count.
    pub fn split(self, line: &str) -> Fields<'_> {
        let line = line.trim_end_matches(|c: char| self.matches(c) || c.is_whitespace());
        // A leading tab marks an empty column; other leading space is padding.
        let line = line.trim_start_matches(|c: char| {
            c.is_whitespace() && !(self == Self::Tab && self.matches(c))
        });
        let mut cuts = (line.char_indices())
            .filter(|&(_, c)| self.matches(c))
            .map(|(at, c)| (at, at + c.len_utf8()));
        let key_end = quoted_len(line).unwrap_or(0);
        let Some(first) = cuts.find(|&(at, _)| at >= key_end) else {
            return Fields { key: line.trim(), last: None, has_more_columns: false };
        };
        let rest = line[first.1..].trim_start();
        let cut = match quoted_len(rest) {
            Some(len) if len == rest.len() => first,
            _ => cuts.next_back().unwrap_or(first),
        };
        Fields {
            key: line[..cut.0].trim(),
            last: Some(line[cut.1..].trim()),
            has_more_columns: cut != first && self != Self::Space,
        }
    }
}

impl fmt::Display for Separator {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Tab => "tab",
            Self::Comma => "comma",
            Self::Semicolon => "semicolon",
            Self::Space => "space",
        })
    }
}

/// A line cut in two, each part trimmed and still in its quotes.
pub struct Fields<'a> {
    pub key: &'a str,
    pub last: Option<&'a str>,
    /// The key has the separator in it, outside quotes. Spaces do not count.
    pub has_more_columns: bool,
}

impl Fields<'_> {
    /// Whether a key is followed by some kind of number, a valid weight or not.
    pub fn ends_in_number(&self) -> bool {
        !self.key.is_empty() && self.last.is_some_and(|last| is_number(&unquote(last)))
    }
}

/// The length of the quoted field that opens `text`, if there is one and it is closed.
fn quoted_len(text: &str) -> Option<usize> {
    let mut rest = text.strip_prefix('"')?;
    loop {
        rest = rest.split_once('"')?.1;
        match rest.strip_prefix('"') {
            Some(after_escape) => rest = after_escape,
            None => return Some(text.len() - rest.len()),
        }
    }
}

pub fn has_open_quote(text: &str) -> bool {
    text.starts_with('"') && quoted_len(text).is_none()
}

/// The content of a field that is wholly quoted, and any other field as it is.
pub fn unquote(field: &str) -> Cow<'_, str> {
    if quoted_len(field) == Some(field.len()) {
        Cow::Owned(field[1..field.len() - 1].replace("\"\"", "\""))
    } else {
        Cow::Borrowed(field)
    }
}
