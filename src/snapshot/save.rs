//! Saving a cache, to start the next process warm.

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::io::{BufReader, Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cbor::TypeNames;
use super::error::SnapshotError;
use super::frames::{FrameReader, FrameWriter};
use super::shape::ShapeChecker;
use super::{file, origin, record, record_v1, record_v2};
use crate::cache::Cache;
use crate::sys::time::Span;

/// What a restore did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// Entries that went into the cache, as fresh or as stale values.
    pub stored: usize,
    /// Entries that had expired and could not be stale, did not fit, need a later release, or whose keys the cache
    /// already had or has written or removed since the restore began.
    pub skipped: usize,
    /// Entries that may have missed an invalidation, because the cache is on a bus. They are also counted above: as
    /// stored if they are still fresh or can be stale, and as skipped if they are gone for that reason.
    pub doubted: usize,
}

impl<K: Eq + Serialize, V: Serialize, S> Cache<K, V, S> {
    /// Writes the live entries and the stale values, hottest first, with their weights, pins and remaining lives.
    /// Returns how many. Cached absences are left out. It needs about ten bytes for each entry,
    /// and holds one at a time in serialized form. Needs the feature `serde`.
    ///
    /// Other threads carry on meanwhile. The save may wait for a writer, as [`hottest`](Self::hottest) does.
    ///
    /// The order is the same as in an idle cache, apart from what writers change. If a writer stalls for about a second,
    /// the save goes on, and ranks the entries that this writer hides by their use counts alone. They are all still saved.
    ///
    /// # Errors
    ///
    /// If the writer fails, or an entry cannot be serialized, is larger than 256 MiB or nests more than 512 deep.
    /// Each `Some` and newtype is a level. The save fails as soon as an entry reaches a limit.
    ///
    /// # Examples
    ///
    /// ```
    /// use secondhand::Cache;
    ///
    /// let cache = Cache::new(100);
    /// cache.insert("one".to_owned(), 1);
    /// let mut snapshot = Vec::new();
    /// cache.save(&mut snapshot)?;
    ///
    /// let next: Cache<String, u32> = Cache::new(100);
    /// assert_eq!(next.restore(&snapshot[..])?.stored, 1);
    /// assert_eq!(next.get("one"), Some(1));
    /// # Ok::<(), secondhand::SnapshotError>(())
    /// ```
    pub fn save(&self, writer: impl Write) -> Result<usize, SnapshotError> {
        let start = self.engine.time().now();
        let saved_at = self.engine.time().wall_time();
        let mut frames =
            FrameWriter::start(writer, saved_at, self.snapshot_settings().schema_version)?;
        frames.write(&origin::encode(self.name())?)?;
        let mut type_names = TypeNames::default();
        // Entries that share a ticket are encoded under one guard, and written once that has gone.
        let mut bytes = Vec::new();
        let mut ends = Vec::new();
        let mut saved = 0;
        for listed in self.engine.hottest_first() {
            bytes.clear();
            self.engine.export(listed, start, |key, value, saved_entry| {
                let encoded = record::encode(key, value, saved_entry, &mut bytes, &mut type_names);
                ends.push(encoded.map(|()| bytes.len()));
            });
            let mut written = 0;
            for end in ends.drain(..) {
                let end = end?;
                frames.write(&bytes[written..end])?;
                written = end;
                saved += 1;
            }
        }
        frames.finish().map(|()| saved)
    }

    /// As [`save`](Self::save), replacing the file at `path` in one step once the new one is whole
    /// and on disk. A new file can be read only by its owner, and an old one keeps its permissions.
    /// On Unix it also keeps its owner and group, where the system allows. If the group cannot be kept, the new group
    /// gets no more rights than everyone has. Access control lists and extended attributes are not copied.
    ///
    /// A symbolic link is followed, even if its target does not exist yet. If the process dies during a
    /// save, it leaves one temporary file, which the next save to that folder removes. It can save to a folder that it
    /// may not list, but cannot find temporary files there to remove them.
    ///
    /// # Errors
    ///
    /// As for `save`. The old file is then left as it was.
    pub fn save_to_path(&self, path: impl AsRef<Path>) -> Result<usize, SnapshotError> {
        file::replace(path.as_ref(), |file| self.save(file))
            .map_err(|error| error.at(path.as_ref()))
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
    S: BuildHasher,
{
    /// Adds the entries of a snapshot, with the time since it was saved taken off each life.
    ///
    /// A weight or time to live that an entry was given for itself is kept. Otherwise this cache weighs it, and this
    /// cache's time to live applies if that is shorter.
    ///
    /// With [`stale_on_error`](crate::Builder::stale_on_error), a value that was stale at the save or has expired since
    /// is restored as stale, for the rest of its window. Otherwise it is skipped.
    ///
    /// The window ends no later than this cache's would, counted from the value's deadline. A stale value is ranked with
    /// the other entries, and has no pin. Its failed loads are not saved, so the first load after a restart tries the
    /// source.
    ///
    /// A snapshot of another cache or of other types is refused. To check the types, each key and value is serialized
    /// again and compared with what was saved. [`former_name`](crate::Builder::former_name),
    /// [`renamed_type`](crate::Builder::renamed_type) and [`allow_added_fields`](crate::Builder::allow_added_fields)
    /// carry a snapshot over a change that is made on purpose.
    ///
    /// Two caches' names must both be present to disagree. Types are checked at any depth, and also under `flatten`, `tag`
    /// and `untagged`. An entry that does not show a change, such as an empty `Vec`, is right as it is. The page
    /// `docs/snapshots.md` lists the changes that leave no trace.
    ///
    /// In a cache on a bus, the entries have missed the invalidations since the save. So they are fresh only until the
    /// broker's stall time-out has passed since then, unless the cache was built with
    /// [`trust_snapshots`](crate::Builder::trust_snapshots).
    ///
    /// You can restore before or after the bus first connects. A value that was stale at the save stays stale, as it does
    /// through a gap in messages, and counts as [doubted](Restored::doubted) too unless snapshots are trusted. An
    /// invalidation that arrives after the restore discards it.
    ///
    /// A write or removal during the restore wins over it. It evicts nothing and overwrites nothing, so a smaller cache gets the
    /// hottest entries. Each entry is checked before it is stored: after an error, those that came before it are in the
    /// cache, and are right. It reads no further than the snapshot's end, in small pieces, so give it a buffered reader.
    ///
    /// # Errors
    ///
    /// If the reader fails, or the input is not a whole snapshot of this cache and its types. The error's
    /// [`kind`](SnapshotError::kind) says which.
    pub fn restore(&self, reader: impl Read) -> Result<Restored, SnapshotError> {
        let importer = self.engine.begin_restore();
        let (mut frames, header) = FrameReader::start(reader)?;
        let settings = self.snapshot_settings();
        if header.version >= 3 {
            origin::check_name(frames.next()?.unwrap_or_default(), self.name(), settings)?;
        }
        origin::check_schema_version(header.schema_version, settings)?;
        let stall_timeout = self.engine.stall_timeout().filter(|_| !settings.is_trusted);
        let trusted_for = stall_timeout.and_then(Span::limit);
        let mut shapes = ShapeChecker::new(settings);
        let mut restored = Restored::default();
        while let Some(frame) = frames.next()? {
            let record = match header.version {
                1 => Some(record_v1::decode(frame)?),
                2 => Some(record_v2::decode(frame)?),
                _ => record::decode(frame, &mut shapes)?,
            };
            let Some(record): Option<(K, V, _)> = record else {
                restored.skipped += 1;
                continue;
            };
            // Keys need not be `Clone`, so a second copy is read from the frame too.
            let same_key = || match header.version {
                1 => record_v1::decode_key(frame),
                2 => record_v2::decode_key(frame),
                _ => record::decode_key(frame),
            };
            let age =
                self.engine.time().wall_time().duration_since(header.saved_at).unwrap_or_default();
            let imported =
                importer.import(self.hash(&record.0), record, age, trusted_for, same_key)?;
            restored.stored += usize::from(imported.is_stored);
            restored.skipped += usize::from(!imported.is_stored);
            restored.doubted += usize::from(imported.is_doubted);
        }
        Ok(restored)
    }

    /// As [`restore`](Self::restore), from a file.
    ///
    /// # Errors
    ///
    /// As for `restore`, and [`NotFound`](crate::SnapshotErrorKind::NotFound) if there is no file.
    pub fn restore_from_path(&self, path: impl AsRef<Path>) -> Result<Restored, SnapshotError> {
        let file = File::open(&path).map_err(SnapshotError::unopened);
        file.and_then(|file| self.restore(BufReader::new(file)))
            .map_err(|error| error.at(path.as_ref()))
    }
}
