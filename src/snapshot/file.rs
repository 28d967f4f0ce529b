//! Replacing a file in one step, so that a save which is interrupted leaves the old one whole.
//!
//! The new file is written beside the old under a temporary name, and is locked meanwhile. The system drops the lock
//! if the process dies, so the next save can tell that file from one that is still being written, and removes it.

use std::fs::{self, File, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use fs4::FileExt;
use tempfile::NamedTempFile;

use super::error::SnapshotError;

const TEMPORARY_PREFIX: &str = ".secondhand-saving-";
/// As many as Linux follows.
const MAX_LINKS: usize = 40;

pub(super) fn replace<T>(
    path: &Path,
    write: impl FnOnce(&File) -> Result<T, SnapshotError>,
) -> Result<T, SnapshotError> {
    let old = fs::metadata(path).ok();
    // A device or a pipe is written to, since a file must not take its place.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(&File::options().write(true).open(path)?);
    }
    let path = follow_links(path)?;
    let folder = path.parent().unwrap_or(&path);
    remove_abandoned(folder);
    let new = create_locked(folder)?;
    if let Some(old) = old {
        copy_access(&old, new.as_file())?;
    }
    let written = write(new.as_file())?;
    new.as_file().sync_all()?;
    let new = new.persist(&path).map_err(|error| error.error)?;
    sync_rename(folder, &new);
    Ok(written)
}

/// Gives `new` the permissions of the old file, and its group and owner where the system allows.
#[cfg(unix)]
fn copy_access(old: &Metadata, new: &File) -> io::Result<()> {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

    const GROUP_BITS: u32 = 0o070;
    const OTHERS_BITS: u32 = 0o007;

    // A user who may not give a file away may still choose its group, so the two are set apart.
    let _ = fchown(new, None, Some(old.gid()));
    let mut mode = old.mode();
    if new.metadata()?.gid() != old.gid() {
        // The old group's rights must not pass to another, which gets no more than everyone has.
        mode &= !GROUP_BITS | (mode & OTHERS_BITS) << 3;
    }
    new.set_permissions(fs::Permissions::from_mode(mode))?;
    // The owner comes last, since only the owner is sure to be allowed the changes above.
    let _ = fchown(new, Some(old.uid()), None);
    Ok(())
}

#[cfg(not(unix))]
fn copy_access(old: &Metadata, new: &File) -> io::Result<()> {
    new.set_permissions(old.permissions())
}

/// Asks the system to put the rename on disk. The old file has gone by now, so a failure cannot fail the save. At worst,
/// a power cut then brings the old file back.
fn sync_rename(folder: &Path, renamed: &File) {
    // A folder cannot be opened without the right to list it. Most journalling file systems commit a rename with its file.
    if File::open(folder).and_then(|folder| folder.sync_all()).is_err() {
        let _ = renamed.sync_all();
    }
}

/// Unlike `fs::canonicalize`, this also follows a link to a file that does not exist yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..=MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(path) };
        path.pop();
        path.push(target);
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

fn create_locked(folder: &Path) -> io::Result<NamedTempFile> {
    loop {
        let file = tempfile::Builder::new().prefix(TEMPORARY_PREFIX).tempfile_in(folder)?;
        // Where locks do not work, nobody can take this one to remove the file either.
        let _ = FileExt::lock(file.as_file());
        // Another save may have removed it before it was locked.
        if file.path().try_exists()? {
            return Ok(file);
        }
    }
}

/// A file that cannot be removed is no reason not to save.
fn remove_abandoned(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes())
            && entry.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(file) = File::open(entry.path())
            && FileExt::try_lock_shared(&file).is_ok()
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}
