//! Dropping values and freeing memory that have left the index, but that readers may still be using.
//!
//! Every call holds a [`Guard`], which occupies a slot of the cache's [`Domain`] and announces a
//! [`Scope`] there, usually the hash of one key. A thread that has unlinked something *scans* the
//! slots. A call that the scan does not see began too late to reach what was unlinked. The calls that
//! it does see are waited for, as far as they concern the thing:
//!
//! | What was unlinked | Waits for |
//! |---|---|
//! | a key and its value | the calls that announced its hash, or all keys (as with hazard pointers) |
//! | a node's memory, a table, the policy's history | all the calls (a grace period) |
//! | a spill array | the calls that have pinned crossbeam-epoch |
//!
//! Spill arrays are replaced too often to have a scan each, by threads that hold no shard to collect
//! them in, and few calls read one. A [`Ref`](crate::Ref) is not a guard: it is counted in its node.
//!
//! Nothing here checks that a guard, a node, a [`Garbage`] and a cell belong to one cache: no engine ever
//! sees those of another.
//!
//! `pin()`, iterators and `get_many` announce all keys, and eviction and expiry announce none. Unlike a hazard pointer, a
//! hash is known before the search, so a reader needs no second check.
//!
//! A scan takes the cache lines of the other running threads, so evictions and overwrites share one for a batch of values. An
//! explicit removal scans at once, so its cost grows with the number of calls under way.
//!
//! Under loom and the step scheduler nothing is really freed. Each node, its contents and each table carry a marker that
//! fails any read after the free, and the models assert that some execution did read a node and then free it. loom compiles
//! the real crossbeam-epoch too.

#![allow(unsafe_code)]

mod cell;
mod domain;
mod filter;
mod garbage;
mod slot;

pub(crate) use cell::GuardedCell;
pub(crate) use domain::{Domain, Guard};
pub(crate) use garbage::{Garbage, Retired, Urgency};
pub(crate) use slot::{COUNTERS, CallOutcome, OwnedSlot, Scope};

#[cfg(all(test, loom))]
mod models;
