//! Errors end up in logs, so none quotes a key or a value.

use std::collections::BTreeMap;

use secondhand::Cache;
use secondhand::SnapshotErrorKind::Codec;
use serde::{Deserialize, Serialize, Serializer};

use super::format::{UNNAMED, record, version_3};
use super::saved;
use super::shapes::{Saved, types};
use crate::support::snapshot_of;

const SECRET: &str = "session-7f3a9c";

types! {
    enum State { Open }
    #[serde(tag = "t")] enum Tagged { Open { n: u8 } }
    struct Lenient { n: Option<u8> }
    #[serde(deny_unknown_fields)] struct Strict { n: Option<u8> }
    #[serde(try_from = "String")] struct Checked(u8);
}

impl TryFrom<String> for Checked {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Err(format!("{text} is not valid"))
    }
}

#[track_caller]
fn assert_discreet(error: secondhand::SnapshotError) {
    let text = format!("{error} {error:?}");
    assert_eq!(error.kind(), Codec);
    assert!(!text.contains("7f3a9c") && !text.contains("54321"), "{text}");
}

/// Restores the CBOR `key`, which is not a `K`, from each version of the format.
#[track_caller]
fn refuses_discreetly<K: Saved + Eq + std::hash::Hash>(key: &[&[u8]]) {
    let key_and_value = [&key.concat()[..], b"\x00"].concat();
    for snapshot in [
        snapshot_of(1, &[&[b"\x89\x01\xf4\x00\xf4\xf6\xf6\xf6", &key_and_value[..]].concat()]),
        snapshot_of(
            2,
            &[&[b"\x89\x01\xf4\xf4\x00\xf4\xf6\xf6\xf6\xf6", &key_and_value[..]].concat()],
        ),
        version_3(&[UNNAMED, &record(b"\xf6\xf6\xa0", &key_and_value)]),
    ] {
        assert_discreet(Cache::<K, u8>::new(9).restore(&snapshot[..]).unwrap_err());
    }
}

#[test]
fn a_restore_quotes_no_data_in_any_version() {
    let secret = &[b"\x6e", SECRET.as_bytes()].concat();
    refuses_discreetly::<u8>(&[secret]);
    refuses_discreetly::<u8>(&[b"\x19", &54_321_u16.to_be_bytes()]);
    refuses_discreetly::<char>(&[secret]);
    refuses_discreetly::<State>(&[secret]);
    refuses_discreetly::<Checked>(&[secret]);
    refuses_discreetly::<Tagged>(&[b"\xa2\x61t\x64Open\x61n", secret]);
    refuses_discreetly::<Tagged>(&[b"\xa1\x61t", secret]);
    refuses_discreetly::<Lenient>(&[b"\xa1", secret, b"\x01"]);
    refuses_discreetly::<Strict>(&[b"\xa1", secret, b"\x01"]);
}

#[test]
fn the_key_of_a_flattened_map_is_not_quoted_as_a_lost_field() {
    mod old {
        #[derive(serde::Serialize)]
        pub struct Lenient {
            #[serde(flatten)]
            pub rest: super::BTreeMap<&'static str, u8>,
        }
    }
    let old = Cache::<_, _>::from_iter([(0, old::Lenient { rest: [(SECRET, 1)].into() })]);
    let error = Cache::<u8, Lenient>::new(9).restore(&saved(&old)[..]).unwrap_err();
    assert!(error.to_string().contains("does not read a field"));
    assert_discreet(error);
}

#[test]
fn a_save_does_not_repeat_the_message_of_a_type_that_fails() {
    struct Unwritable;

    impl Serialize for Unwritable {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom(SECRET))
        }
    }

    let cache = Cache::<_, _>::from_iter([(SECRET, Unwritable)]);
    assert_discreet(cache.save(std::io::sink()).unwrap_err());
}
