//! Splits a stream into numbered lines of text, whatever its encoding and line ends.

use std::fmt::Write;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::peek::{peek, unreadable};
use super::quoting::Quoting;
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
    /// Lines to ignore at the start.
    skip: u64,
    /// Set for CSV, where a line that ends inside quotes goes on in the next.
    pub delimiter: Option<u8>,
}

impl Text {
    /// Decodes UTF-16 that has a byte-order mark, and leaves other bytes as they are.
    pub fn open(input: Box<dyn Read>, skip: u64) -> Result<Self, String> {
        let input = DecodeReaderBytesBuilder::new().utf8_passthru(true).build(input);
        let (head, input) = peek(Box::new(input), SAMPLE_BYTES)?;
        Ok(Self { head, input, skip, delimiter: None })
    }

    /// The first lines and their numbers.
    pub fn sample(&self) -> Result<Vec<(u64, String)>, String> {
        let head = Box::new(Cursor::new(self.head.clone()));
        let mut lines = Lines::new(head, self.delimiter, self.skip, SAMPLE_BYTES);
        let may_be_cut = self.head.len() == SAMPLE_BYTES;
        let mut sample = Vec::new();
        while sample.len() < SAMPLE_LINES {
            match lines.next() {
                Ok(Some(line)) => sample.push((line.number, line.text.to_owned())),
                // The cut may fall inside quotes. A real fault is met again when all is read.
                Err(cause) if !may_be_cut || sample.len() < 2 => return Err(cause),
                Ok(None) | Err(_) => break,
            }
        }
        if may_be_cut && sample.len() > 1 {
            sample.pop();
        }
        Ok(sample)
    }

    pub fn lines(self, max_line_bytes: usize) -> Lines {
        Lines::new(self.input, self.delimiter, self.skip, max_line_bytes)
    }
}

pub struct Lines {
    input: BufReader<Box<dyn Read>>,
    quoting: Option<Quoting>,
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
    fn new(input: Box<dyn Read>, delimiter: Option<u8>, skip: u64, max_line_bytes: usize) -> Self {
        Self {
            input: BufReader::with_capacity(BUFFER_BYTES, input),
            quoting: delimiter.map(Quoting::new),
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
            self.text.clear();
            if !self.append_line()? {
                return Ok(None);
            }
            let number = self.number;
            if number > self.skip && !self.text.trim_start().is_empty() {
                self.close_quotes()?;
                // A log that was saved from a terminal keeps its colours.
                if self.text.contains('\x1b') {
                    self.text = console::strip_ansi_codes(&self.text).into_owned();
                }
                return Ok(Some(Line { number, text: &self.text }));
            }
        }
    }

    /// Appends lines to `text` for as long as it ends inside quotes.
    fn close_quotes(&mut self) -> Result<(), String> {
        let Some(mut quoting) = self.quoting.take_if(|quoting| quoting.is_open(&self.text)) else {
            return Ok(());
        };
        let first = self.number;
        loop {
            self.text.push('\n');
            let start = self.text.len();
            if !self.append_line()?
                || self.text.len() > self.max_line_bytes
                || quoting.closes_badly(&self.text[start..])
            {
                return Err(format!("line {first}: a quote is not closed"));
            }
            if self.text[start..].contains('"') && !quoting.is_open(&self.text) {
                self.quoting = Some(quoting);
                return Ok(());
            }
        }
    }

    /// Appends the next line to `text`, and returns whether there was one.
    fn append_line(&mut self) -> Result<bool, String> {
        self.number += 1;
        let number = self.number;
        if !self.read_raw().map_err(|cause| format!("line {number}: {cause}"))? {
            return Ok(false);
        }
        if number > self.max_lines {
            let limit = grouped(self.max_lines);
            return Err(format!(
                "line {number}: a trace may have {limit} lines; cut it with `head`"
            ));
        }
        // Files that were joined keep a byte-order mark at each seam.
        let mut raw = &self.raw[..];
        while let Some(rest) = raw.strip_prefix("\u{feff}".as_bytes()) {
            raw = rest;
        }
        // Keys are only compared, so an unknown code page need not be guessed: spelling its bytes
        // out keeps distinct keys distinct.
        for chunk in raw.utf8_chunks() {
            self.text.push_str(chunk.valid());
            for byte in chunk.invalid() {
                write!(self.text, "\u{fffd}{byte:02X}").expect("a String takes any text");
            }
        }
        Ok(true)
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
                    return Err("a zero byte; save text as UTF-8, or as UTF-16 with a byte-order \
                                mark (libCacheSim's binary traces need --format oracle-general)"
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blank_lines_count_towards_the_limit() {
        let mut lines = Lines::new(Box::new(b"a\n".chain(io::repeat(b'\n'))), None, 0, 9);
        lines.max_lines = 3;
        assert_eq!(lines.next().unwrap().unwrap().text, "a");
        assert!(lines.next().err().unwrap().starts_with("line 4: a trace may have 3 lines"));
    }
}
