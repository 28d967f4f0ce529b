//! What a purge removes.

use crate::http::fields::GroupName;
use crate::http::head::Head;
use crate::http::key::{Host, Key};

/// A request with a longer key is not cached, so a purge never needs to name one.
pub(in crate::http) const MAX_KEY_BYTES: usize = 16 << 10;

/// Where a purge has no host, it is for every host.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::http) enum Purge {
    Key(Key),
    /// The responses whose path and query start with this.
    Prefix(Option<Host>, Box<str>),
    Group(Option<Host>, GroupName),
    All,
}

impl Purge {
    /// Whether this removes the response that is, or would be, under `key`.
    pub(super) fn covers(&self, key: &[u8], head: &Head) -> bool {
        let is_on =
            |host: &Option<Host>| host.as_ref().is_none_or(|host| *host == head.resource.host);
        match self {
            Self::Key(purged) => purged == key,
            Self::Prefix(host, prefix) => {
                is_on(host) && head.resource.target.starts_with(&**prefix)
            }
            Self::Group(host, name) => is_on(host) && head.groups.contains(name),
            Self::All => true,
        }
    }
}
