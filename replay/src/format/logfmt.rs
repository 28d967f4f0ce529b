//! Lines of pairs, as in `method=GET path="/a b"`.

use super::record::{Kind, Record, Splitter};
use super::words::quoted;

const MAX_NAMES: usize = 256;
/// The name of the words outside the pairs, which may tell a read from a write.
const PROSE: &str = "text";

pub struct Logfmt {
    names: Vec<String>,
}

impl Logfmt {
    /// Takes the names of the fields from the first lines.
    pub fn new(sample: &[(u64, String)]) -> Self {
        let mut names = Vec::new();
        for (name, _) in sample.iter().flat_map(|(_, line)| pairs(line)) {
            if names.len() < MAX_NAMES && !names.iter().any(|known| known == name) {
                names.push(name.to_owned());
            }
        }
        Self { names }
    }
}

impl Splitter for Logfmt {
    fn names(&self) -> Vec<String> {
        self.names.clone()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        let pairs: Vec<_> = pairs(line).collect();
        record.clear();
        for name in &self.names {
            let values = pairs.iter().filter(|(other, _)| other == name).map(|&(_, value)| value);
            record.push(&values.collect::<Vec<_>>().join(" "));
        }
        Ok(Kind::Row)
    }
}

pub fn has_pairs(line: &str) -> bool {
    pairs(line).filter(|&(name, _)| name != PROSE).count() > 1
}

/// Each pair of `line`, and each plain word under the name `PROSE`.
fn pairs(line: &str) -> impl Iterator<Item = (&str, &str)> {
    let is_name = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
    let mut rest = line;
    let all = std::iter::from_fn(move || {
        rest = rest.trim_start();
        let word = rest.split_whitespace().next()?;
        let pair = word.split_once('=').filter(|(name, _)| is_name(name));
        let (name, value) = pair.unwrap_or((PROSE, word));
        let tail = &rest[word.len() - value.len()..];
        let in_quotes = quoted(tail).filter(|_| value.starts_with('"'));
        let (value, after) = in_quotes.unwrap_or_else(|| tail.split_at(value.len()));
        rest = after;
        Some((name, value))
    });
    all.filter(|&(name, value)| name != PROSE || value.chars().all(char::is_alphabetic))
}
