//! A buffer that refuses to grow past a limit, so that an oversized entry is found before memory is taken for it.

use std::fmt;

use super::error::Error;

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

    #[inline]
    pub(super) fn append(&mut self, more: &[u8]) -> Result<(), Error> {
        let len = self.bytes.len() + more.len();
        if len > self.max_len {
            self.has_overflowed = true;
            return Err(Error::new("it is too large"));
        }
        if len > self.bytes.capacity() {
            // The vector's own doubling could take twice the limit.
            let capacity = (2 * self.bytes.capacity()).clamp(len, self.max_len);
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(more);
        Ok(())
    }

    /// Moves the bytes from `from` on back to `to`, in front of those that were there.
    pub(super) fn move_back(&mut self, from: usize, to: usize) {
        self.bytes[to..].rotate_left(from - to);
    }
}

impl fmt::Write for Output<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.append(text.as_bytes()).map_err(|_| fmt::Error)
    }
}
