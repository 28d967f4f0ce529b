//! Files that each version wrote, and the parts of version 3 that later releases will use.

use rand::SeedableRng;
use rand::rngs::StdRng;
use secondhand::SnapshotErrorKind::{Corrupt, NewerVersion, Oversized, SchemaMismatch};
use secondhand::{Builder, Cache, Fetched, Sweeper};

use super::orders::{self, Order, OrderId};
use super::{At, mutated, saved, secs};
use crate::support::{seeds, snapshot_of};

/// Written from [`orders::filled`] at 1,000 seconds past the epoch, by the commits 9d8fc93 and 36a906f and by the one
/// that brought in version 3. The last two have the schema version 7.
const ORDERS_1: &[u8] = include_bytes!("../../fixtures/orders-v1.bin");
const ORDERS_2: &[u8] = include_bytes!("../../fixtures/orders-v2.bin");
const ORDERS_3: &[u8] = include_bytes!("../../fixtures/orders-v3.bin");

const HEADER_LEN: usize = 32;
/// The first frame, for a cache with no name.
pub(super) const UNNAMED: &[u8] = b"\xf6\xa0";

/// A snapshot with these frames and sound checksums, written from src/snapshot/mod.rs alone.
pub(super) fn version_3(frames: &[&[u8]]) -> Vec<u8> {
    let mut parts = vec![[&b"2ndhand\n\x03\0\0\0"[..], &[0; 16]].concat()];
    for frame in frames.iter().chain([&&b""[..]]) {
        parts.push((frame.len() as u32).to_le_bytes().to_vec());
        parts.push(frame.to_vec());
    }
    with_checksums(&parts)
}

fn with_checksums(parts: &[Vec<u8>]) -> Vec<u8> {
    let mut snapshot = Vec::new();
    let mut checksum = crc32fast::Hasher::new();
    for part in parts {
        checksum.update(part);
        snapshot.extend(part);
        snapshot.extend(checksum.clone().finalize().to_le_bytes());
    }
    snapshot
}

/// An entry that never expires. `news` is its span until doubt, its staleness and its extensions.
pub(super) fn record(news: &[u8], key_and_value: &[u8]) -> Vec<u8> {
    [b"\x8b\x01\xf4\xf4\x00\xf4\xf6\xf6\xf6\xf6", news, key_and_value].concat()
}

/// Where the length of each frame is, with the frame.
fn frames_of(snapshot: &[u8]) -> Vec<(usize, &[u8])> {
    let mut frames = Vec::new();
    let mut at = HEADER_LEN;
    while at < snapshot.len() {
        let len = u32::from_le_bytes(snapshot[at..][..4].try_into().unwrap()) as usize;
        frames.push((at, &snapshot[at + 8..][..len]));
        at += len + 12;
    }
    frames
}

fn orders_at(seconds: u64) -> Builder<OrderId, Order> {
    Cache::builder().clock(At(seconds)).sweeper(Sweeper::Manual)
}

#[test]
fn each_version_gives_back_every_shape_and_setting() {
    // Version 1 does not say that the weight of 2 came from the old weigher.
    for (snapshot, schema, usual_weight) in [(ORDERS_1, 0, 2), (ORDERS_2, 7, 3), (ORDERS_3, 7, 3)] {
        let builder = orders_at(1_010).name("orders").weigher(|_, _| 3).time_to_live(secs(200));
        let cache = builder.clone().schema_version(schema).build();
        assert_eq!(cache.restore(snapshot).unwrap().stored, 5);
        let usual = (usual_weight, Some(secs(90)));
        let expected =
            [usual, (usual_weight, Some(secs(490))), (40, usual.1), usual, (usual_weight, None)];
        for (number, settings) in (0..).zip(expected) {
            let entry = cache.get_ref(&orders::id(number)).unwrap();
            assert_eq!(*entry, orders::order(number));
            assert_eq!((entry.weight(), entry.ttl()), settings);
        }
        assert_eq!(cache.evict(9), 4);
        assert_eq!(Vec::from_iter(cache.keys()), [orders::id(3)]);
        let other_schema = builder.schema_version(8).build();
        assert_eq!(other_schema.restore(snapshot).unwrap_err().kind(), SchemaMismatch);
    }
    assert_eq!(saved(&orders::filled(orders_at(1_000).schema_version(7))), ORDERS_3);
}

#[test]
fn versions_1_and_2_open_in_a_cache_of_any_name() {
    for (snapshot, schema) in [(ORDERS_1, 0), (ORDERS_2, 7)] {
        let cache = orders_at(1_000).name("sales").schema_version(schema).build();
        assert_eq!(cache.restore(snapshot).unwrap().stored, 5);
    }
}

#[test]
fn long_entries_of_versions_1_and_2_open_whole() {
    let metadata: [&[u8]; 2] =
        [b"\x89\x01\xf4\x00\xf4\xf6\xf6\xf6", b"\x89\x01\xf4\xf4\x00\xf4\xf6\xf6\xf6\xf6"];
    let len = 150_000_u32;
    let items = vec![7; len as usize];
    for (version, metadata) in (1..).zip(metadata) {
        let record = [metadata, b"\x01\x9a", &len.to_be_bytes(), &items].concat();
        let cache = Cache::<u8, Vec<u8>>::new(9);
        cache.restore(&snapshot_of(version, &[&record])[..]).unwrap();
        assert_eq!(cache.get(&1).as_ref(), Some(&items));
    }
}

#[test]
fn a_damaged_length_is_found_before_any_of_its_frame_is_read() {
    for (at, _) in frames_of(ORDERS_3) {
        for bit in 0..32 {
            let mut damaged = ORDERS_3.to_vec();
            damaged[at + bit / 8] ^= 1 << (bit % 8);
            let mut unread = &damaged[..];
            let error =
                orders_at(1_000).schema_version(7).build().restore(&mut unread).unwrap_err();
            assert_eq!((error.kind(), damaged.len() - unread.len()), (Corrupt, at + 8));
        }
    }
    let header = ORDERS_3[..HEADER_LEN - 4].to_vec();
    let too_long = with_checksums(&[header, u32::MAX.to_le_bytes().to_vec()]);
    assert_eq!(orders_at(0).build().restore(&too_long[..]).unwrap_err().kind(), Oversized);
}

#[test]
fn an_entry_that_is_marked_as_stale_is_never_fresh_whatever_its_other_spans() {
    let snapshot = version_3(&[
        UNNAMED,
        &record(b"\xf6\x82\x05\x19\xff\xff\xa0", b"\x01\x01"),
        &record(b"\xf6\x82\x05\xf6\xa0", b"\x02\x02"),
    ]);
    let cache = Cache::<u8, u8>::builder().clock(At(0)).stale_on_error(secs(60)).build();
    assert_eq!(cache.restore(&snapshot[..]).unwrap().stored, 2);
    for key in [1, 2] {
        assert_eq!(cache.get(&key), None);
        assert_eq!(cache.fetch(&key, || Err::<Option<u8>, _>(())), Ok(Fetched::Stale(key)));
    }
}

#[test]
fn an_entry_is_skipped_if_it_has_an_extension_that_cannot_be_ignored() {
    let snapshot = version_3(&[
        UNNAMED,
        &record(b"\xf6\xf6\xa2\x07\x00\x20\x81\x63tag", b"\x03\x03"),
        &record(b"\xf6\xf6\xa1\x07\x81\x64hint", b"\x04\x04"),
        &record(b"\x19\xff\xff\xf6\xa0", b"\x05\x05"),
    ]);
    let cache = Cache::<u8, u8>::builder().clock(At(0)).stale_on_error(secs(60)).build();
    let restored = cache.restore(&snapshot[..]).unwrap();
    assert_eq!((restored.stored, restored.skipped, cache.len()), (2, 1, 2));
    assert_eq!((cache.get(&4), cache.get(&5)), (Some(4), Some(5)));
}

#[test]
fn a_snapshot_is_refused_if_it_has_an_extension_that_cannot_be_ignored() {
    let entry = record(b"\xf6\xf6\xa0", b"\x01\x01");
    let stored = |frames: &[&[u8]]| {
        let outcome = Cache::<u8, u8>::new(9).restore(&version_3(frames)[..]);
        outcome.map(|restored| restored.stored).map_err(|error| error.kind())
    };
    assert_eq!(stored(&[b"\xf6\xa1\x00\x01", &entry]), Ok(1));
    assert_eq!(stored(&[b"\xf6\xa1\x20\x01", &entry]), Err(NewerVersion));
    assert_eq!(stored(&[&entry]), Err(Corrupt));
    assert_eq!(stored(&[]), Err(Corrupt));
}

#[test]
fn the_check_of_shapes_survives_fuzzed_records_with_sound_checksums() {
    let records = &frames_of(ORDERS_3)[1..6];
    let mut accepted = 0;
    for seed in seeds(5_000) {
        let record = mutated(records[seed as usize % 5].1, &mut StdRng::seed_from_u64(seed));
        let cache = orders_at(0).allow_added_fields().build();
        let restored = cache.restore(&version_3(&[UNNAMED, &record])[..]);
        assert_eq!(restored.map_or(0, |restored| restored.stored), cache.len(), "seed {seed}");
        accepted += cache.len();
    }
    assert!(accepted > 0, "no mutant got as far as the cache");
}
