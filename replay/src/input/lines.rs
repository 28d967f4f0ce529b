//! Splits a stream into numbered lines of text, whatever its encoding and line ends.

use std::fmt::Write;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use super::encoding::{self, Encoding};
use super::peek::{peek, unreadable};
use crate::text::grouped;
use crate::workload::MAX_REQUESTS;

pub const MAX_LINE_BYTES: usize = 1 << 16;

/// How much text the format is detected from.
const SAMPLE_BYTES: usize = 1 << 20;
const SAMPLE_LINES: usize = 5_000;
const BUFFER_BYTES: usize = 1 << 16;

/// A line that is not blank, and its number, counted from 1.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub number: u64,
    pub text: &'a str,
}

/// Text whose start can be sampled before all of it is read.
pub struct Text {
    head: Vec<u8>,
    input: Box<dyn Read>,
    encoding: Encoding,
    /// Lines to ignore at the start.
    skip: u64,
}

impl Text {
    pub fn open(input: Box<dyn Read>, skip: u64) -> Result<Self, String> {
        let (head, input) = peek(input, encoding::HEAD)?;
        let encoding = encoding::detect(&head)?;
        let (head, input) = peek(encoding.decode(input), SAMPLE_BYTES)?;
        Ok(Self { head, input, encoding, skip })
    }

    /// The first lines and their numbers.
    pub fn sample(&self) -> Result<Vec<(u64, String)>, String> {
        let head = Box::new(Cursor::new(self.head.clone()));
        let mut lines = Lines::new(head, self.encoding, self.skip, SAMPLE_BYTES);
        let mut sample = Vec::new();
        while sample.len() < SAMPLE_LINES
            && let Some(line) = lines.next()?
        {
            sample.push((line.number, line.text.to_owned()));
        }
        let may_be_cut = self.head.len() == SAMPLE_BYTES;
        if may_be_cut && sample.len() > 1 {
            sample.pop();
        }
        Ok(sample)
    }

    pub fn lines(self, max_line_bytes: usize) -> Lines {
        Lines::new(self.input, self.encoding, self.skip, max_line_bytes)
    }
}

pub struct Lines {
    input: BufReader<Box<dyn Read>>,
    encoding: Encoding,
    skip: u64,
    max_line_bytes: usize,
    max_lines: u64,
    number: u64,
    /// The last line ended in CR, so an LF that comes next belongs to it.
    after_cr: bool,
    /// The current line as stored, and as text.
    raw: Vec<u8>,
    text: String,
}

impl Lines {
    fn new(input: Box<dyn Read>, encoding: Encoding, skip: u64, max_line_bytes: usize) -> Self {
        Self {
            input: BufReader::with_capacity(BUFFER_BYTES, input),
            encoding,
            skip,
            max_line_bytes,
            max_lines: MAX_REQUESTS as u64,
            number: 0,
            after_cr: false,
            raw: Vec::new(),
            text: String::new(),
        }
    }

    /// The next line that is neither skipped nor blank. An error names its line.
    pub fn next(&mut self) -> Result<Option<Line<'_>>, String> {
        loop {
            self.number += 1;
            let number = self.number;
            let at_line = |cause: String| format!("line {number}: {cause}");
            if !self.read_raw().map_err(at_line)? {
                return Ok(None);
            }
            if number > self.max_lines {
                let limit = grouped(self.max_lines);
                return Err(at_line(format!("a trace may have {limit} lines; cut it with `head`")));
            }
            if number > self.skip {
                self.decode().map_err(at_line)?;
                if !self.text.trim_start().is_empty() {
                    return Ok(Some(Line { number, text: &self.text }));
                }
            }
        }
    }

    /// Fills `raw`, and returns whether there was a line.
    fn read_raw(&mut self) -> Result<bool, String> {
        self.raw.clear();
        loop {
            let bytes = match self.input.fill_buf() {
                Ok([]) => return Ok(!self.raw.is_empty()),
                Ok(bytes) => bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(unreadable(error)),
            };
            if std::mem::take(&mut self.after_cr) && bytes[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let length = memchr::memchr3(b'\n', b'\r', 0, bytes).unwrap_or(bytes.len());
            if self.raw.len() + length > self.max_line_bytes {
                let limit = grouped(self.max_line_bytes as u64);
                return Err(format!("over {limit} bytes long; expected one request a line"));
            }
            self.raw.extend_from_slice(&bytes[..length]);
            match bytes.get(length) {
                None => self.input.consume(length),
                Some(0) => {
                    return Err("a zero byte; this is binary data, not text (for libCacheSim's \
                                binary traces, pass --format oracle-general)"
                        .into());
                }
                Some(&end) => {
                    self.after_cr = end == b'\r';
                    self.input.consume(length + 1);
                    return Ok(true);
                }
            }
        }
    }

    fn decode(&mut self) -> Result<(), String> {
        self.text.clear();
        // Files that were joined keep a byte-order mark at each seam.
        let mut raw = &self.raw[..];
        while let Some(rest) = raw.strip_prefix("\u{feff}".as_bytes()) {
            raw = rest;
        }
        if let Ok(text) = str::from_utf8(raw) {
            if self.encoding != Encoding::Bytes && text.contains(char::REPLACEMENT_CHARACTER) {
                return Err("not valid UTF-16: a character is damaged or cut short".into());
            }
            self.text.push_str(text);
            return Ok(());
        }
        // Keys are only compared, so an unknown code page need not be guessed: spelling its bytes
        // out keeps distinct keys distinct.
        for chunk in raw.utf8_chunks() {
            self.text.push_str(chunk.valid());
            for byte in chunk.invalid() {
                write!(self.text, "\u{fffd}{byte:02X}").expect("a String takes any text");
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blank_lines_count_towards_the_limit() {
        let mut lines =
            Lines::new(Box::new(b"a\n".chain(io::repeat(b'\n'))), Encoding::Bytes, 0, 9);
        lines.max_lines = 3;
        assert_eq!(lines.next().unwrap().unwrap().text, "a");
        assert!(lines.next().err().unwrap().starts_with("line 4: a trace may have 3 lines"));
    }
}
