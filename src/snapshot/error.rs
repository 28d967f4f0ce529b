//! What can go wrong with a snapshot.

use std::error::Error;
use std::{fmt, io};

/// Why a snapshot could not be saved or restored. Its text names types, fields and caches, and never quotes a key or a
/// value. It leaves out the message of a type's own `Serialize` or `Deserialize`, which might.
#[derive(Debug)]
pub struct SnapshotError {
    kind: SnapshotErrorKind,
    message: String,
    cause: Option<io::Error>,
}

/// The kinds of [`SnapshotError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SnapshotErrorKind {
    /// There is no file to restore from, as on a first start.
    NotFound,
    /// The reader, writer or file failed. [`SnapshotError::io_error`] says how.
    Io,
    /// The input is something other than a snapshot.
    NotASnapshot,
    /// A later release wrote it, in a format that this one does not know.
    NewerVersion,
    /// It ends too soon.
    Truncated,
    /// A checksum does not match.
    Corrupt,
    /// An entry is larger than 256 MiB.
    Oversized,
    /// A key or value could not be serialized, or is not of this cache's type.
    Codec,
    /// It was saved with another [`schema_version`](crate::Builder::schema_version). Nothing was restored.
    SchemaMismatch,
    /// It was saved by a cache with another [`name`](crate::Builder::name). Nothing was restored.
    NameMismatch,
}

impl SnapshotError {
    pub(crate) fn new(kind: SnapshotErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), cause: None }
    }

    pub(crate) fn of_other_types(why: impl fmt::Display) -> Self {
        Self::new(
            SnapshotErrorKind::Codec,
            format!("a snapshot entry is not of this cache's key and value types: {why}"),
        )
    }

    pub(crate) fn unserializable(why: impl fmt::Display) -> Self {
        Self::new(SnapshotErrorKind::Codec, format!("an entry cannot be serialized: {why}"))
    }

    /// For a file that could not be opened to restore from.
    pub(crate) fn unopened(error: io::Error) -> Self {
        let is_missing = error.kind() == io::ErrorKind::NotFound;
        let kind = if is_missing { SnapshotErrorKind::NotFound } else { SnapshotErrorKind::Io };
        Self { kind, ..error.into() }
    }

    /// Names the file that the error is about.
    pub(crate) fn at(self, path: &std::path::Path) -> Self {
        Self { message: format!("{}: {}", path.display(), self.message), ..self }
    }

    /// Which kind of error this is.
    #[must_use]
    pub fn kind(&self) -> SnapshotErrorKind {
        self.kind
    }

    /// The I/O error behind this one, whose text is part of this one's.
    #[must_use]
    pub fn io_error(&self) -> Option<&io::Error> {
        self.cause.as_ref()
    }
}

impl From<io::Error> for SnapshotError {
    fn from(error: io::Error) -> Self {
        let message = format!("snapshot I/O failed: {error}");
        Self { kind: SnapshotErrorKind::Io, message, cause: Some(error) }
    }
}

impl fmt::Display for SnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for SnapshotError {}
