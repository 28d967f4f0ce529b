//! A key, its value, and what the cache knows about them, in one allocation.
//!
//! A plain node spends eight bytes on a header. An entry with a weight or a deadline has those in
//! front of its header, so every part is at a fixed distance from the header, whatever the types:
//!
//! ```text
//! Plain                                header key value
//! Timed                         timing header key value
//! Full                    extra timing header key value
//! Refreshed       refresh extra timing header key value
//! Retained  stale refresh extra timing header key value
//! Indirect                      timing header pointer to a plain node
//! Placeholder            flight timing header key
//! Absence                       timing header key
//! ```
//!
//! That is why the index, eviction, expiry and reclamation are not generic, and are compiled once. They
//! drop and free a node through its [`NodeType`].
//!
//! A value cannot move while it has readers. So a plain node that is given a deadline later is
//! replaced in the index by an indirect node, which owns it from then on.
//!
//! The key and value, which are the node's *contents*, are dropped before its memory is freed. So a
//! [`NodeRef`] gives only the metadata, and the contents need an [`EntryRef`]. Once a node is shared,
//! only its use count, its reference count, its deadlines, its timer's number, its refresh and stale
//! states, its flight and, in a map, its weight change.
//!
//! Nodes come from the global allocator. A slab would make the index denser, but values cannot move, so a few survivors of a
//! shrink would hold all of its memory.

#![allow(unsafe_code)]

mod borrowed;
mod deadlines;
mod flight;
mod handle;
mod header;
mod layout;
mod meta;
mod owned;
mod placeholder;
mod ref_count;
mod refresh_state;
mod stale_state;

pub(crate) use borrowed::{EntryRef, NodeRef};
pub(crate) use deadlines::Deadlines;
pub(crate) use flight::{Flight, PlaceholderIs, Reserver};
pub(crate) use handle::{EntryHandle, SharedHandles};
pub(crate) use header::{Shape, Stamp, Ticket};
pub(crate) use layout::{NodeType, Pair};
pub(crate) use meta::{
    EntryMeta, MAX_SMALL_WEIGHT, NodeInit, Overrides, Pinning, RefreshMeta, Terms, Trust, WriteKind,
};
pub(crate) use owned::{EmptyNode, NodeMemory, OwnedNode, Unlinked};
pub(crate) use placeholder::Placeholder;
pub(crate) use refresh_state::{AttemptId, Priority, RefreshEvent, RefreshState};
pub(crate) use stale_state::StaleState;
