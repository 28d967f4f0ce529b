//! The header, and the checksummed frames that follow it.
//!
//! Each checksum covers everything before it but the earlier checksums, so a frame that is lost,
//! repeated or moved is caught as a changed byte is. From version 3 on, a frame's length has a checksum
//! of its own, so that a damaged length is never used to read ahead. In earlier versions the record shows
//! where it ends, so a long frame is read in steps, and is given up once it has run past its record.

use std::io::{BufWriter, Read, Write};
use std::time::{Duration, SystemTime};

use super::cbor;
use super::error::SnapshotError;
use super::error::SnapshotErrorKind::{Corrupt, NewerVersion, NotASnapshot, Oversized, Truncated};

const MAGIC: &[u8; 8] = b"2ndhand\n";
const VERSION: u32 = 3;
pub(super) const MAX_FRAME_BYTES: usize = 256 << 20;
/// How much of a frame is read on the word of a length that has no checksum. Each further step doubles that.
const FIRST_STEP_BYTES: usize = 64 << 10;
/// How many CBOR items make a record.
const ITEMS_IN_VERSION_1: usize = 1;
const ITEMS_IN_VERSION_2: usize = 3;

pub(super) fn oversized() -> SnapshotError {
    let message = format!("a snapshot entry is oversized: the limit is {MAX_FRAME_BYTES} bytes");
    SnapshotError::new(Oversized, message)
}

pub(crate) struct Header {
    pub(crate) version: u32,
    pub(crate) saved_at: SystemTime,
    /// Version 1 has none, which counts as 0.
    pub(crate) schema_version: u64,
}

pub(crate) struct FrameWriter<W: Write> {
    writer: BufWriter<W>,
    checksum: crc32fast::Hasher,
}

impl<W: Write> FrameWriter<W> {
    pub(crate) fn start(
        writer: W,
        saved_at: SystemTime,
        schema_version: u64,
    ) -> Result<Self, SnapshotError> {
        let mut frames =
            Self { writer: BufWriter::new(writer), checksum: crc32fast::Hasher::new() };
        let since_epoch = saved_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let nanos = u64::try_from(since_epoch.as_nanos()).unwrap_or(u64::MAX);
        frames.write_with_checksum(&[
            MAGIC,
            &VERSION.to_le_bytes(),
            &nanos.to_le_bytes(),
            &schema_version.to_le_bytes(),
        ])?;
        Ok(frames)
    }

    pub(crate) fn write(&mut self, frame: &[u8]) -> Result<(), SnapshotError> {
        if frame.len() > MAX_FRAME_BYTES {
            return Err(oversized());
        }
        self.write_with_checksum(&[&(frame.len() as u32).to_le_bytes()])?;
        self.write_with_checksum(&[frame])
    }

    /// Writes the empty frame that ends a snapshot.
    pub(crate) fn finish(mut self) -> Result<(), SnapshotError> {
        self.write(&[])?;
        Ok(self.writer.flush()?)
    }

    fn write_with_checksum(&mut self, parts: &[&[u8]]) -> Result<(), SnapshotError> {
        for part in parts {
            self.checksum.update(part);
            self.writer.write_all(part)?;
        }
        Ok(self.writer.write_all(&self.checksum.clone().finalize().to_le_bytes())?)
    }
}

pub(crate) struct FrameReader<R> {
    reader: R,
    checksum: crc32fast::Hasher,
    /// How many bytes have been read.
    offset: u64,
    frame: Vec<u8>,
    version: u32,
}

impl<R: Read> FrameReader<R> {
    pub(crate) fn start(reader: R) -> Result<(Self, Header), SnapshotError> {
        let mut frames = Self {
            reader,
            checksum: crc32fast::Hasher::new(),
            offset: 0,
            frame: Vec::new(),
            version: 0,
        };
        let magic = frames.read_field::<8>();
        if !MAGIC.starts_with(&frames.frame) {
            return Err(SnapshotError::new(NotASnapshot, "this is not a secondhand snapshot"));
        }
        magic?;
        let version = u32::from_le_bytes(frames.read_field()?);
        if version > VERSION {
            let message = format!(
                "the snapshot is in a newer format, version {version}: this release reads up to version {VERSION}"
            );
            return Err(SnapshotError::new(NewerVersion, message));
        }
        frames.version = version;
        let since_epoch = Duration::from_nanos(u64::from_le_bytes(frames.read_field()?));
        let schema_version = if version > 1 { u64::from_le_bytes(frames.read_field()?) } else { 0 };
        frames.verify_checksum()?;
        let saved_at = SystemTime::UNIX_EPOCH.checked_add(since_epoch).filter(|_| version > 0);
        let saved_at = saved_at
            .ok_or_else(|| SnapshotError::new(Corrupt, "the snapshot's header is corrupt"))?;
        Ok((frames, Header { version, saved_at, schema_version }))
    }

    /// The next frame, once its checksum has matched, or `None` at the end.
    pub(crate) fn next(&mut self) -> Result<Option<&[u8]>, SnapshotError> {
        let len = u32::from_le_bytes(self.read_field()?) as usize;
        if self.version >= 3 {
            self.verify_checksum()?;
        }
        if len > MAX_FRAME_BYTES {
            return Err(oversized());
        }
        match self.version {
            1 => self.read_in_steps(len, ITEMS_IN_VERSION_1)?,
            2 => self.read_in_steps(len, ITEMS_IN_VERSION_2)?,
            _ => self.read(len)?,
        }
        self.checksum.update(&self.frame);
        let frame = std::mem::take(&mut self.frame);
        self.verify_checksum()?;
        self.frame = frame;
        Ok(Some(&self.frame[..]).filter(|frame| !frame.is_empty()))
    }

    /// As [`Self::read`], for a record of this many `items` whose length may be damaged.
    fn read_in_steps(&mut self, len: usize, items: usize) -> Result<(), SnapshotError> {
        let start = self.offset;
        self.read(len.min(FIRST_STEP_BYTES))?;
        while self.frame.len() < len {
            if cbor::starts_with_items(&self.frame, items) {
                let message = format!(
                    "the snapshot is corrupt: the entry at byte {start} is shorter than its length says"
                );
                return Err(SnapshotError::new(Corrupt, message));
            }
            self.fill_to(len.min(2 * self.frame.len()))?;
        }
        Ok(())
    }

    /// Reads `len` bytes into `frame`.
    fn read(&mut self, len: usize) -> Result<(), SnapshotError> {
        self.frame.clear();
        self.fill_to(len)
    }

    /// Reads until `frame` has `len` bytes. It grows only as they arrive.
    fn fill_to(&mut self, len: usize) -> Result<(), SnapshotError> {
        let missing = (len - self.frame.len()) as u64;
        self.offset += self.reader.by_ref().take(missing).read_to_end(&mut self.frame)? as u64;
        if self.frame.len() < len {
            let message =
                format!("the snapshot is truncated: it ends too soon, after {} bytes", self.offset);
            return Err(SnapshotError::new(Truncated, message));
        }
        Ok(())
    }

    fn read_field<const LEN: usize>(&mut self) -> Result<[u8; LEN], SnapshotError> {
        self.read(LEN)?;
        self.checksum.update(&self.frame);
        Ok(std::array::from_fn(|at| self.frame[at]))
    }

    fn verify_checksum(&mut self) -> Result<(), SnapshotError> {
        self.read(4)?;
        if self.frame != self.checksum.clone().finalize().to_le_bytes() {
            let message = format!(
                "the snapshot is corrupt: the checksum before byte {} does not match",
                self.offset
            );
            return Err(SnapshotError::new(Corrupt, message));
        }
        Ok(())
    }
}
