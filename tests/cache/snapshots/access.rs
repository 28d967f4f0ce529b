//! Owners, groups and modes of snapshot files.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use secondhand::SnapshotErrorKind::Io;
use tempfile::TempDir;

use super::{empty_at, sample};

/// The user and the group that root becomes, so that modes apply to it.
const NOBODY: u32 = 65_534;
/// A second group of that user.
const SHARED_GROUP: u32 = 65_533;
/// A user and a group that it has nothing to do with.
const STRANGER: u32 = 65_532;
const CHILD_FOLDER: &str = "SECONDHAND_TEST_SNAPSHOT_FOLDER";

/// The numbers that `id` prints with this option.
fn ids(option: &str) -> Vec<u32> {
    let output = String::from_utf8(Command::new("id").arg(option).output().unwrap().stdout);
    output.unwrap().split_whitespace().map(|id| id.parse().unwrap()).collect()
}

fn is_root() -> bool {
    ids("-u") == [0]
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Access {
    owner: u32,
    group: u32,
    mode: u32,
}

impl Access {
    fn of(path: &Path) -> Self {
        let metadata = fs::metadata(path).unwrap();
        Self { owner: metadata.uid(), group: metadata.gid(), mode: metadata.mode() & 0o777 }
    }

    fn create(self, path: &Path) {
        fs::write(path, "older").unwrap();
        chown(path, Some(self.owner), Some(self.group)).unwrap();
        set_mode(path, self.mode);
    }
}

/// The most foreign owner and group that this process can give a file.
fn foreign_access(mode: u32) -> Access {
    if is_root() {
        return Access { owner: STRANGER, group: SHARED_GROUP, mode };
    }
    Access { owner: ids("-u")[0], group: *ids("-G").last().unwrap(), mode }
}

/// Runs `prepare` on a new folder, and then `check` in a child process that is not root. `test` names the caller.
fn without_privileges(test: &str, prepare: fn(&Path), check: fn(&Path)) -> TempDir {
    if let Some(folder) = std::env::var_os(CHILD_FOLDER) {
        drop_privileges();
        check(folder.as_ref());
        std::process::exit(9);
    }
    // The usual place for temporary files may be private to root.
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    if is_root() {
        chown(&folder, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    prepare(folder.path());
    let mut child = Command::new(std::env::current_exe().unwrap());
    let output = child.arg(test).env(CHILD_FOLDER, folder.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(9), "{}", String::from_utf8_lossy(&output.stdout));
    folder
}

#[allow(unsafe_code)]
fn drop_privileges() {
    if is_root() {
        // SAFETY: the list holds the one group that the call is told to read, and the other calls take only numbers.
        let results = unsafe {
            [
                libc::setgroups(1, [SHARED_GROUP].as_ptr()),
                libc::setgid(NOBODY),
                libc::setuid(NOBODY),
            ]
        };
        assert_eq!(results, [0; 3]);
    }
}

#[test]
fn a_snapshot_keeps_its_owner_group_and_mode() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pages");
    let access = foreign_access(0o640);
    access.create(&path);
    sample().save_to_path(&path).unwrap();
    assert_eq!(Access::of(&path), access);
}

#[test]
fn a_user_keeps_what_it_may_of_a_snapshots_access_and_widens_nothing() {
    let folder = without_privileges(
        "a_user_keeps_what_it_may",
        |folder| {
            foreign_access(0o660).create(&folder.join("shared"));
            // Only root can make a file of a group that the saver is not in.
            let group = if is_root() { STRANGER } else { ids("-g")[0] };
            Access { group, ..foreign_access(0o664) }.create(&folder.join("other"));
        },
        |folder| {
            for name in ["shared", "other"] {
                assert_eq!(sample().save_to_path(folder.join(name)).unwrap(), 4);
            }
        },
    );
    let expected = if is_root() {
        [
            Access { owner: NOBODY, group: SHARED_GROUP, mode: 0o660 },
            Access { owner: NOBODY, group: NOBODY, mode: 0o644 },
        ]
    } else {
        [foreign_access(0o660), Access { group: ids("-g")[0], ..foreign_access(0o664) }]
    };
    assert_eq!(["shared", "other"].map(|name| Access::of(&folder.path().join(name))), expected);
}

#[test]
fn a_save_fails_only_if_it_leaves_the_old_file() {
    without_privileges(
        "a_save_fails_only_if",
        |_| (),
        |folder| {
            let path = folder.join("pages");
            fs::write(&path, "older").unwrap();
            set_mode(folder, 0o555);
            assert_eq!(sample().save_to_path(&path).unwrap_err().kind(), Io);
            assert_eq!(fs::read(&path).unwrap(), b"older");

            set_mode(folder, 0o333);
            assert!(fs::read_dir(folder).is_err(), "modes apply to this process");
            assert_eq!(sample().save_to_path(&path).unwrap(), 4);
            assert_eq!(empty_at(1_000).restore_from_path(&path).unwrap().stored, 4);
            set_mode(folder, 0o700);
        },
    );
}
