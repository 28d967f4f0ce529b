//! `Cache-Groups` and `Cache-Group-Invalidation` (RFC 9875).

use http::header::{HeaderMap, HeaderName};
use sfv::{List, ListEntry};

use super::structured::{self, Unreadable};

const MAX_GROUPS: usize = 64;
pub(in crate::http) const MAX_GROUP_BYTES: usize = 128;

pub(in crate::http) type GroupName = Box<str>;

fn name_in(member: &ListEntry) -> Option<GroupName> {
    let ListEntry::Item(item) = member else { return None };
    let name = item.bare_item.as_string()?.as_str();
    (name.len() <= MAX_GROUP_BYTES).then(|| name.into())
}

/// The groups of a response. It is `None` if one cannot be read or kept, since a purge could then miss the response.
pub(in crate::http) fn groups(response: &HeaderMap) -> Option<Vec<GroupName>> {
    let members: List =
        structured::parse(response, HeaderName::from_static("cache-groups")).ok()?;
    (members.len() <= MAX_GROUPS).then(|| members.iter().map(name_in).collect())?
}

/// The groups that a response invalidates. It is `None` if they are too many to read.
pub(in crate::http) fn invalidated_groups(response: &HeaderMap) -> Option<Vec<GroupName>> {
    match structured::parse::<List>(response, HeaderName::from_static("cache-group-invalidation")) {
        Ok(members) => Some(members.iter().filter_map(name_in).collect()),
        Err(Unreadable::Malformed) => Some(Vec::new()),
        Err(Unreadable::TooLong) => None,
    }
}
