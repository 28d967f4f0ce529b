//! A buffer that refuses to grow past a limit, so that an oversized entry is found before memory is taken for it.

use std::{fmt, io};

pub(super) struct Output<'b> {
    bytes: &'b mut Vec<u8>,
    max_len: usize,
    /// It stays set, because a type's `Serialize` may drop or replace the error.
    has_overflowed: bool,
}

impl<'b> Output<'b> {
    /// Appends up to `limit` bytes to `bytes`.
    pub(super) fn new(bytes: &'b mut Vec<u8>, limit: usize) -> Self {
        Self { max_len: bytes.len().saturating_add(limit), bytes, has_overflowed: false }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.bytes
    }

    pub(super) fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    /// Makes room for `len` bytes in all. The vector's own doubling could take twice the limit.
    #[cold]
    fn grow_to(&mut self, len: usize) -> io::Result<()> {
        if len > self.max_len {
            self.has_overflowed = true;
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let capacity = (2 * self.bytes.capacity()).clamp(len, self.max_len);
        self.bytes.reserve_exact(capacity - self.bytes.len());
        Ok(())
    }

    /// Moves the bytes from `from` on back to `to`, in front of those that were there.
    pub(super) fn move_back(&mut self, from: usize, to: usize) {
        self.bytes[to..].rotate_left(from - to);
    }
}

impl io::Write for Output<'_> {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        self.write_all(more).map(|()| more.len())
    }

    #[inline]
    fn write_all(&mut self, more: &[u8]) -> io::Result<()> {
        let len = self.bytes.len() + more.len();
        if len > self.bytes.capacity().min(self.max_len) {
            self.grow_to(len)?;
        }
        self.bytes.extend_from_slice(more);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Write for Output<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        io::Write::write_all(self, text.as_bytes()).map_err(|_| fmt::Error)
    }
}
