//! CSV's quoting: a field in quotes may hold delimiters, doubled quotes and line breaks.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

pub struct Quoting {
    pub delimiter: u8,
    parser: Reader,
    unquoted: Vec<u8>,
}

impl Quoting {
    /// A space stands for any run of white space.
    pub fn new(delimiter: u8) -> Self {
        let parser = ReaderBuilder::new().delimiter(delimiter).build();
        Self { delimiter, parser, unquoted: Vec::new() }
    }

    /// Hands each field of `line` to `take`, trimmed and without its quotes.
    pub fn cut(&mut self, line: &str, mut take: impl FnMut(&str)) -> Result<(), String> {
        if !line.contains('"') {
            match self.delimiter {
                b' ' => line.split_whitespace().for_each(take),
                byte => line.split(char::from(byte)).map(str::trim).for_each(take),
            }
            return Ok(());
        }
        let line = format!("{line}\n");
        self.parser.reset();
        self.unquoted.resize(line.len(), 0);
        // Padding would hide the quote that opens a field.
        let mut rest = line.trim_start_matches(' ');
        while !rest.is_empty() {
            let (result, read, written) =
                self.parser.read_field(rest.as_bytes(), &mut self.unquoted);
            if !matches!(result, ReadFieldResult::Field { .. }) {
                return Err("a quote is not closed".into());
            }
            take(String::from_utf8_lossy(&self.unquoted[..written]).trim());
            rest = rest[read..].trim_start_matches(' ');
        }
        Ok(())
    }

    /// Whether `text` ends inside quotes.
    pub fn is_open(&mut self, text: &str) -> bool {
        text.contains('"') && self.cut(text, |_| {}).is_err()
    }

    /// Whether `line`, which begins inside quotes, closes them in the middle of a field. Two stray
    /// quotes do that, and would otherwise swallow the lines between them.
    pub fn closes_badly(&self, line: &str) -> bool {
        let line = line.replace("\"\"", "");
        let next = line.split_once('"').and_then(|(_, rest)| rest.trim_matches(' ').bytes().next());
        next.is_some_and(|byte| byte != self.delimiter)
    }
}
