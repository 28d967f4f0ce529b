//! Reading header fields. Values are bytes from strangers, so nothing here panics or takes more than linear time.

mod date;
mod directives;
mod groups;
mod range;
mod structured;
mod syntax;

pub(super) use date::date;
pub(super) use directives::{CDN_CACHE_CONTROL, Directives};
#[cfg(feature = "bus")]
pub(super) use groups::MAX_GROUP_BYTES;
pub(super) use groups::{GroupName, groups, invalidated_groups};
pub(super) use range::ByteRange;
pub(super) use syntax::{
    MOST_SECONDS, detach, entity_tags, list, number, opaque_tag, remove_hop_by_hop, seconds,
    single, weight,
};
