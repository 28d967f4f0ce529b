//! A map's hash table, which holds pointers to nodes and does not know their types.
//!
//! A search takes no lock but that of the first node with its hash. Adding or removing a node takes the mutex of
//! its segment, and so does a search that must tell apart keys with the same hash, or wait for a node. No
//! thread holds that mutex while it waits for a node.
//!
//! A table begins as one segment with no buckets, its *root*. That is split once, when it is large or contended.
//!
//! It is simpler and smaller than the cache's index, because it need not be lock-free.

mod buckets;
mod garbage;
mod hazard;
mod hold;
mod lease;
mod segment;
mod segmented;
mod walk;

pub(super) use hold::{DrainOutcome, Hold, mark_wanted};
pub(super) use segment::LockedSegment;
pub(super) use segmented::{Attempt, Locked, Table};
pub(super) use walk::Seen;
pub(in crate::map) use walk::Walk;
