//! All that a layer remembers: its responses, the calls that are under way, and its recent purges.

mod coordinator;
mod flights;
mod index;
mod purge;
mod purge_log;
mod responses;

pub(super) use coordinator::Storage;
pub(super) use flights::{Flight, Intent, PATIENCE_GROWTH, Role, Update};
pub(super) use purge::{Purge, Sites};
pub(super) use responses::{Selection, Stored};
