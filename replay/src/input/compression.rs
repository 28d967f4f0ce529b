//! Unpacks gzip, xz and zstd as a stream. The first bytes tell which, whatever the file's name.

use std::io::{self, BufReader, Read};

use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;

use super::peek::{peek, unreadable};

/// A file may ask its decoder to keep 128 MiB of history, which is zstd's own default limit.
const MAX_WINDOW_LOG: u32 = 27;
const BUFFER_BYTES: usize = 1 << 16;

pub fn decompress(input: Box<dyn Read>) -> Result<Box<dyn Read>, String> {
    let (magic, input) = peek(input, 10)?;
    let input = BufReader::with_capacity(BUFFER_BYTES, input);
    let unpack_with = |command| Err(format!("pipe this in: {command} FILE | secondhand-replay -"));
    let (name, decoder): (_, Box<dyn Read>) = match magic[..] {
        [0x1f, 0x8b, 0x08, ..] => ("gzip", Box::new(MultiGzDecoder::new(input))),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            ("xz", Box::new(XzReader::new_mem_limit(input, true, (1 << MAX_WINDOW_LOG) / 1024)))
        }
        // The second is a skippable frame, with which pzstd begins.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(input).map_err(unreadable)?;
            decoder.window_log_max(MAX_WINDOW_LOG).map_err(unreadable)?;
            ("zstd", Box::new(decoder))
        }
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', b'S', b'Y'] => {
            return unpack_with("bzip2 -dc");
        }
        [0x04, 0x22, 0x4d, 0x18, ..] => return unpack_with("lz4 -dc"),
        [b'7', b'z', 0xbc, 0xaf, ..] => return unpack_with("7z e -so"),
        [b'P', b'K', 3, 4, ..] => {
            return Err(
                "this is a zip archive or a spreadsheet; unzip it, or save it as CSV".into()
            );
        }
        _ => return Ok(Box::new(input)),
    };
    Ok(Box::new(Named { name, decoder }))
}

/// Names the compression in a decoder's errors.
struct Named {
    name: &'static str,
    decoder: Box<dyn Read>,
}

impl Read for Named {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| {
            let name = self.name;
            // zstd's errors have no kind, so only their text tells a limit from damage.
            let is_limit = error.kind() == io::ErrorKind::OutOfMemory
                || error.to_string().contains("too much memory");
            let message = if is_limit {
                let limit = 1 << (MAX_WINDOW_LOG - 20);
                format!("the {name} window is over the limit of {limit} MiB; unpack the file first")
            } else {
                format!("the {name} data is damaged or cut short ({error})")
            };
            io::Error::new(error.kind(), message)
        })
    }
}
