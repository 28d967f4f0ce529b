//! Unpacks gzip, xz and zstd as a stream. The first bytes tell which, whatever the file's name.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::peek::peek;

/// The most history that a file may ask its decoder to keep.
const MAX_WINDOW_BYTES: u32 = 1 << 31;
const BUFFER_BYTES: usize = 1 << 16;

pub fn decompress(input: Box<dyn Read>) -> Result<Box<dyn Read>, String> {
    let (magic, input) = peek(input, 6)?;
    let input = BufReader::with_capacity(BUFFER_BYTES, input);
    let (name, decoder): (_, Box<dyn Read>) = match magic[..] {
        [0x1f, 0x8b, 0x08, ..] => ("gzip", Box::new(MultiGzDecoder::new(input))),
        [0xfd, b'7', b'z', b'X', b'Z', 0] => {
            ("xz", Box::new(XzReader::new_mem_limit(input, true, MAX_WINDOW_BYTES / 1024)))
        }
        // The second is a skippable frame, with which pzstd begins.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            ("zstd", Box::new(ZstdFrames::new(input)))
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
            let message = format!("the {} data is damaged or cut short ({error})", self.name);
            io::Error::new(error.kind(), message)
        })
    }
}

/// Reads every frame of a zstd file and verifies its checksum. ruzstd's reader does neither.
struct ZstdFrames<R> {
    input: R,
    frame: FrameDecoder,
    is_in_frame: bool,
}

impl<R: BufRead> ZstdFrames<R> {
    fn new(input: R) -> Self {
        let mut frame = FrameDecoder::new();
        frame.set_max_window_size(MAX_WINDOW_BYTES.into());
        Self { input, frame, is_in_frame: false }
    }

    fn start_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.input) {
            Ok(()) => self.is_in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let mut skipped = self.input.by_ref().take(length.into());
                if io::copy(&mut skipped, &mut io::sink())? < length.into() {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
            Err(error) => return Err(io::Error::other(error)),
        }
        Ok(())
    }

    fn end_frame(&mut self) -> io::Result<()> {
        self.is_in_frame = false;
        match self.frame.get_checksum_from_data() {
            Some(stored) if Some(stored) != self.frame.get_calculated_checksum() => {
                Err(io::Error::other("the checksum does not match"))
            }
            _ => Ok(()),
        }
    }
}

impl<R: BufRead> Read for ZstdFrames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.is_in_frame {
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.start_frame()?;
            } else if self.frame.can_collect() > 0 {
                return self.frame.read(buffer);
            } else if self.frame.is_finished() {
                self.end_frame()?;
            } else {
                (self.frame.decode_blocks(&mut self.input, BlockDecodingStrategy::UptoBlocks(1)))
                    .map_err(io::Error::other)?;
            }
        }
    }
}
