//! The lock-free hash index: the only owner of the nodes that are in the cache.
//!
//! A table is an array of buckets, each one cache line long, with a control word and seven slots. The control word has
//! a *fingerprint* for each slot: one byte of the hash of the key there. Keys that do not fit go in the bucket's *spill*, an
//! overflow array that is copied on write. A slot is freed in place, so churn leaves no tombstones. The index runs the
//! caller's key comparison only while it searches, never while it changes anything.
//!
//! # Invariants
//!
//! - A node is in the index from the exchange that puts it in a slot or spill until the exchange
//!   that takes it out. Those exchanges are the linearization points of all writes.
//! - A key stays in one slot for as long as it is present: overwrites replace it in place.
//! - A slot's fingerprint is set before its node arrives and cleared after it leaves, by the thread that
//!   links or unlinks that node. So a reader that matches no fingerprint has missed nothing.
//! - No two nodes in slots or spills have equal keys (`insert.rs`). A stale entry may have a placeholder
//!   for its key attached (`attach.rs`).
//! - A bucket is authoritative for its keys until it is marked as moved, and then its successor in the next table is.
//!   Its words are frozen before they are copied (`resize.rs`).
//! - Nodes and tables are freed only a grace period after they become unreachable. Spills wait only
//!   for crossbeam-epoch, so a guard must pin that before it reads one (`BucketRef::spill`).
//!
//! # Choices
//!
//! Overflow buckets would be simpler than spills, which are freed when they empty. But under churn every bucket overflows
//! sooner or later, so their memory would follow history. There is no version counter, which could wrap round under a frozen
//! thread. The bits that say whether an entry is pinned or has been seen to expire are beside its pointer, so that each such
//! change conflicts with every overwrite and removal. A hash function that returns a constant is slow, but does not grow the
//! table without end.

#![allow(unsafe_code)]

mod attach;
mod control;
mod find;
mod insert;
mod resize;
mod scan;
mod size;
mod spill;
mod table;
mod update;
mod view;
mod word;

pub(crate) use attach::Attachment;
pub(crate) use find::{FirstMatch, Found, Vacancy};
pub(crate) use insert::Linked;
pub(crate) use scan::Cursor;
pub(crate) use size::TableSizes;
pub(crate) use view::{Index, LongLivedView, View};
pub(crate) use word::Mark;

#[cfg(all(test, loom))]
mod models;
