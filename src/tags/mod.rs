//! Tags, by which entries are invalidated together.
//!
//! An [index](index) beside the cache lists the entries of each tag, so an invalidation removes them at once and a hit checks
//! nothing. A load's tags are known only when it ends, so it is then checked against a [log](log) of recent invalidations.
//! `engine/tagged.rs` has the few places where the engine consults those.

mod index;
mod log;
mod methods;
mod tag;

pub(crate) use index::{EntryId, EntryTags, TagIndex};
pub(crate) use log::LogMark;
pub use tag::Tag;
pub(crate) use tag::{MAX_TAGS, OwnTags};
