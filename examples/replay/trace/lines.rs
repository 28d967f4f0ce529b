//! Splits a stream into numbered lines of text, whatever its encoding and line ends.

use std::fmt::Write;
use std::io::{self, BufReader, Bytes, Chain, Cursor, Read, Take};

use super::encoding::{self, Encoding};
use crate::report::grouped;

pub const MAX_LINE_BYTES: usize = 1 << 16;

const LF: u16 = b'\n' as u16;
const CR: u16 = b'\r' as u16;

/// The bytes that showed the encoding, then the rest.
type Input<'a> = Chain<Cursor<Vec<u8>>, Take<&'a mut dyn Read>>;

pub struct Lines<'a> {
    input: Bytes<BufReader<Input<'a>>>,
    encoding: Encoding,
    number: u64,
    /// The last line ended in CR, so an LF that comes next belongs to it.
    after_cr: bool,
    /// The current line as stored, and as text.
    raw: Vec<u8>,
    text: String,
}

impl<'a> Lines<'a> {
    pub fn open(input: &'a mut dyn Read) -> Result<Self, String> {
        let mut head = Vec::new();
        ((&mut *input).take(encoding::HEAD)).read_to_end(&mut head).map_err(unreadable)?;
        // A terminal reports its end only once, so an input that has ended is not read again.
        let has_ended = (head.len() as u64) < encoding::HEAD;
        let rest = input.take(if has_ended { 0 } else { u64::MAX });
        Ok(Self {
            encoding: encoding::detect(&head)?,
            input: BufReader::new(Cursor::new(head).chain(rest)).bytes(),
            number: 0,
            after_cr: false,
            raw: Vec::new(),
            text: String::new(),
        })
    }

    /// The next line and its number, counted from 1.
    pub fn next(&mut self) -> Result<Option<(u64, &str)>, String> {
        self.number += 1;
        let number = self.number;
        let at_line = |cause| format!("line {number}: {cause}");
        if !self.read_raw().map_err(at_line)? {
            return Ok(None);
        }
        self.decode().map_err(at_line)?;
        // Files that were joined keep a byte-order mark at each seam.
        Ok(Some((number, self.text.trim_start_matches('\u{feff}'))))
    }

    /// Fills `raw`, with UTF-16 as little-endian pairs. Returns whether there was a line.
    fn read_raw(&mut self) -> Result<bool, String> {
        self.raw.clear();
        while let Some(unit) = self.read_unit()? {
            let after_cr = std::mem::replace(&mut self.after_cr, unit == CR);
            match unit {
                LF if after_cr => {}
                LF | CR => return Ok(true),
                0 => return Err("a zero byte; this is binary data, not text".into()),
                _ if self.raw.len() >= MAX_LINE_BYTES => {
                    let limit = grouped(MAX_LINE_BYTES as u64);
                    return Err(format!("over {limit} bytes long; expected one key a line"));
                }
                _ if self.encoding == Encoding::Bytes => self.raw.push(unit as u8),
                _ => self.raw.extend(unit.to_le_bytes()),
            }
        }
        Ok(!self.raw.is_empty())
    }

    fn read_unit(&mut self) -> Result<Option<u16>, String> {
        let mut byte = || self.input.next().transpose().map_err(unreadable);
        let Some(first) = byte()? else {
            return Ok(None);
        };
        let combine = match self.encoding {
            Encoding::Bytes => return Ok(Some(first.into())),
            Encoding::Utf16Le => u16::from_le_bytes,
            Encoding::Utf16Be => u16::from_be_bytes,
        };
        let second = byte()?.ok_or("the file ends halfway through a UTF-16 character")?;
        Ok(Some(combine([first, second])))
    }

    fn decode(&mut self) -> Result<(), String> {
        self.text.clear();
        if self.encoding == Encoding::Bytes {
            // Keys are only compared, so an unknown code page need not be guessed: spelling its
            // bytes out keeps distinct keys distinct.
            for chunk in self.raw.utf8_chunks() {
                self.text.push_str(chunk.valid());
                for byte in chunk.invalid() {
                    write!(self.text, "\u{fffd}{byte:02X}").expect("a String takes any text");
                }
            }
        } else {
            let units =
                (self.raw.chunks_exact(2)).map(|pair| u16::from_le_bytes([pair[0], pair[1]]));
            for character in char::decode_utf16(units) {
                self.text.push(character.map_err(|error| format!("not valid UTF-16: {error}"))?);
            }
        }
        Ok(())
    }
}

fn unreadable(error: io::Error) -> String {
    format!("cannot read: {error}")
}
