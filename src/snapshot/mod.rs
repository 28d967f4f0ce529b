//! Saving a cache and restoring it.
//!
//! # The format
//!
//! This release writes version 3. It reads versions 1 to 3, as every later one will, which the files in `tests/fixtures`
//! check.
//!
//! Integers outside CBOR are little-endian. Each checksum is a u32, the CRC-32 (IEEE) of all that comes before it except
//! earlier checksums. Spans are nanoseconds from when the save began, or null for none.
//!
//! | Part | Fields |
//! |---|---|
//! | Header | the 8 bytes `2ndhand\n`; the version, u32; when the save began, u64 nanoseconds since 1970; from version 2 on, the schema version, u64; checksum |
//! | Each frame | its length, u32; from version 3 on, a checksum; that many bytes of CBOR; checksum |
//! | End | a frame of length 0 |
//!
//! A damaged length is found before any memory is taken for its entry. In versions 1 and 2, it is found after reading at
//! most 64 KiB or twice the entry.
//!
//! ## Version 3
//!
//! The first frame has two CBOR items: the cache's name or null, and a map of extensions. Each later frame is an entry,
//! with four items: the array below, a map of extensions, the key and the value.
//!
//! | Index | Field |
//! |---|---|
//! | 0, 1 | the weight, and whether that is the entry's own |
//! | 2 | whether it is pinned |
//! | 3 | its use count, from 0 to 3 |
//! | 4 | whether its time to live is its own |
//! | 5, 6, 7 | the spans until its time to live ends, its time to idle ends, and its refresh is due |
//! | 8 | the time to live that a refresh gives it, if that is its own, where 2⁶⁴ − 1 is for ever |
//! | 9 | the span after which it is in doubt, because it may have missed an invalidation |
//! | 10 | null if it is fresh. If it is stale, an array of how long it has been so, and the span for which it may still be served as stale. |
//!
//! A stale entry has expired, whatever the spans at indexes 5 and 6 say. A reader that keeps no stale values skips it.
//!
//! Extensions are how a later release adds metadata without a new version. Their keys are integers. The key 1 has an array
//! of the hashes of an entry's own tags, which docs/invalidation.md defines. Its other tags come from the function of the
//! cache that restores it, in every version. A reader ignores an unknown key that is 0 or more. An unknown negative key
//! marks something that it cannot do without, so it skips that entry, or refuses the snapshot as `NewerVersion` if the key
//! is in the first frame.
//!
//! Keys and values are in serde's human-readable form, so an `IpAddr` is a string.
//!
//! | In serde | In CBOR |
//! |---|---|
//! | an integer beyond 64 bits | tag 2 or 3, on 16 bytes |
//! | `None`, `()` and unit structs | null |
//! | `Some` and newtype structs | their content. A `Some` has the tag 0x3268 if its content is null or has that tag. |
//! | a tuple | an array of indefinite length |
//! | a sequence or a map | an array or a map. If its length is not known, that is indefinite, and such a map has the tag 0x326b. |
//! | a struct | a map of indefinite length. A skipped field has undefined as its key, and its name as its value. |
//! | an enum | the variant's name, or a map from that name to the content |
//! | an item whose type has a name in Rust | tag 0x3269, on an array of that name and the item |
//! | an item to which serde gives another name | tag 0x326a, on an array of that name and the item, inside the tag above |
//!
//! A name in Rust has no path, and no pointer or cell around it. Its parameters follow in one flat list, as in
//! `Page<Money,Usd>`. The types of the standard library, `serde`, `serde_bytes`, `serde_json` and `serde_with` have no such
//! name, and are left out of that list.
//!
//! ## Version 2
//!
//! Each frame is an entry, with three CBOR items: the array above up to index 8, the key and the value. Items have no
//! names, tuples have a definite length, and no map has a tag. A struct does not list its skipped fields. Its last key is
//! undefined, and holds the size in memory of the struct, or else of its written fields, and the number of skipped fields.
//!
//! Versions 1 and 2 record no names, so they open in a cache of any name, and in any types that can read them. An added
//! field gets its default. In version 2, a removed field is refused outside `flatten`, `tag` and `untagged`, if it was in a
//! key or its struct has become smaller in memory.
//!
//! ## Version 1
//!
//! Each frame is an entry, which is one CBOR array as the ciborium crate writes it.
//!
//! | Index | Field |
//! |---|---|
//! | 0, 1, 2 | the weight, whether it is pinned, and its use count |
//! | 3 | whether the cache had a rule for times to live, so that a null at index 4 means for ever |
//! | 4, 5, 6 | the spans until its time to live ends, its time to idle ends, and its refresh is due |
//! | 7, 8 | the key and the value |
//!
//! Version 1 does not say which settings were an entry's own, so every saved weight and time to live is kept. An entry that
//! had no time to live, in a cache with no rule for one, gets the new cache's. The schema version counts as 0. A removed
//! field is refused only in a key, and `Some(None)` was written as `None`.

mod cbor;
mod error;
mod extensions;
mod file;
mod frames;
mod origin;
mod record;
mod record_v1;
mod record_v2;
mod save;
mod shape;
#[cfg(feature = "shared-tier")]
mod standalone;

pub use error::{SnapshotError, SnapshotErrorKind};
pub use save::Restored;
#[cfg(feature = "shared-tier")]
pub(crate) use standalone::{Unwritable, read_with_heading, write_with_heading};
