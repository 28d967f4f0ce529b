//! Saving to a path.

use std::fs;
use std::path::Path;
use std::sync::Barrier;

use secondhand::Cache;
use secondhand::SnapshotErrorKind::{Io, NotFound};
use serde::{Serialize, Serializer};

use super::{empty_at, sample};

#[test]
fn a_file_is_replaced_whole_or_not_at_all() {
    struct Unwritable;

    impl Serialize for Unwritable {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("not today"))
        }
    }

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pages");
    let missing = empty_at(0).restore_from_path(&path).unwrap_err();
    assert!(missing.kind() == NotFound && missing.to_string().contains("pages"));
    let no_folder = Cache::<u8, u8>::new(1).save_to_path(path.join("below")).unwrap_err();
    assert_eq!(no_folder.kind(), secondhand::SnapshotErrorKind::Io);
    assert_eq!(no_folder.io_error().unwrap().kind(), std::io::ErrorKind::NotFound);
    std::fs::write(&path, "older").unwrap();
    sample().save_to_path(&path).unwrap();

    let broken: Cache<u8, Unwritable> = [(1, Unwritable)].into_iter().collect();
    assert!(broken.save_to_path(&path).unwrap_err().to_string().contains("Unwritable"));
    assert_eq!(empty_at(1_000).restore_from_path(&path).unwrap().stored, 4);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
    assert_eq!(sample().save(&mut [0; 40][..]).unwrap_err().kind(), Io);
}

/// A value that runs some code in the middle of a save.
struct During<F>(F);

impl<F: Fn()> Serialize for During<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0();
        serializer.serialize_unit()
    }
}

fn save_and(path: &Path, during: impl Fn() + Send + Sync + 'static) {
    let cache: Cache<u8, _> = [(1, During(during))].into_iter().collect();
    cache.save_to_path(path).unwrap();
}

#[test]
fn saves_that_are_killed_leave_the_old_snapshot_and_one_temporary_file() {
    const CHILD_PATH: &str = "SECONDHAND_TEST_SNAPSHOT_PATH";
    if let Some(path) = std::env::var_os(CHILD_PATH) {
        save_and(path.as_ref(), || std::process::exit(9));
    }
    let folder = tempfile::tempdir().unwrap();
    let (path, files) = (folder.path().join("pages"), || fs::read_dir(&folder).unwrap().count());
    sample().save_to_path(&path).unwrap();
    for _ in 0..5 {
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        let output = child.arg("saves_that_are_killed").env(CHILD_PATH, &path).output().unwrap();
        assert_eq!((output.status.code(), files()), (Some(9), 2));
        assert_eq!(empty_at(1_000).restore_from_path(&path).unwrap().stored, 4);
    }
    sample().save_to_path(&path).unwrap();
    assert_eq!(files(), 1);
}

#[test]
fn a_save_leaves_alone_another_that_is_under_way() {
    static STEP: Barrier = Barrier::new(2);
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pages");
    std::thread::scope(|scope| {
        scope.spawn(|| save_and(&path, || (0..2).for_each(|_| _ = STEP.wait())));
        STEP.wait();
        let saved = sample().save_to_path(&path);
        STEP.wait();
        saved.unwrap();
    });
    let units = Cache::<u8, ()>::builder().renamed_type("During", "").build();
    assert_eq!(units.restore_from_path(&path).unwrap().stored, 1);
}

#[cfg(unix)]
#[test]
fn a_save_goes_through_symbolic_links_whether_or_not_their_target_exists() {
    use std::os::unix::fs::symlink;

    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    fs::create_dir(at("data")).unwrap();
    symlink("data/link", at("pages")).unwrap();
    symlink("target", at("data/link")).unwrap();
    for _ in 0..2 {
        sample().save_to_path(at("pages")).unwrap();
        assert!(at("pages").is_symlink() && at("data/link").is_symlink());
        assert_eq!(empty_at(1_000).restore_from_path(at("data/target")).unwrap().stored, 4);
    }
    symlink("loop", at("loop")).unwrap();
    assert!(sample().save_to_path(at("loop")).unwrap_err().to_string().contains("form a loop"));
    assert_eq!(sample().save_to_path(at("data")).unwrap_err().kind(), Io);
}
