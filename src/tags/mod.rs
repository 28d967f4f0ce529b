//! Tags, by which entries are invalidated together.
//!
//! An [index](index) beside the cache lists the entries of each tag, so an invalidation removes them at once and a hit checks
//! nothing. A load's tags are known only when it ends, so it is then checked against a [log](log) of recent invalidations.
//! `engine/tagged.rs` has the few places where the engine consults those.
//!
//! A caller who joins a load after an invalidation that covers it loads again.
//!
//! Stamping entries with a version of each tag would make an invalidation cheaper. But every hit would pay, values would be
//! dropped late, and versions would outlive their entries. Here a tag takes memory only while an entry has it, apart from the
//! log.

mod index;
mod log;
mod methods;
mod tag;

pub(crate) use index::{EntryId, EntryTags, Stripe, TagIndex};
pub(crate) use log::LogMark;
pub use tag::Tag;
pub(crate) use tag::{MAX_TAGS, OwnTags};
