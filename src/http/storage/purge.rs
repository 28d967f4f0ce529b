//! What a purge removes.

use crate::http::fields::GroupName;
use crate::http::head::Head;
use crate::http::key;
use crate::http::resource::Site;
use crate::http::spelling::{Host, Target, normal_form};

/// The sites that a purge is for. It is always for every scheme.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::http) enum Sites {
    All,
    /// Those that have this host as any of their names.
    Named(Host),
    /// The one that has this host as its only name, and not the others that a proxy serves from that host.
    Direct(Host),
}

impl Sites {
    /// The sites with this name, or all if it is empty.
    pub(in crate::http) fn named(host: Host) -> Self {
        if host.as_bytes().is_empty() { Self::All } else { Self::Named(host) }
    }

    /// The sites that an unsafe request may have changed. Its forwarded hosts may be forged or ignored, so the site
    /// that it would be for without them counts too.
    pub(in crate::http) fn changed_through(site: Site) -> Vec<Self> {
        if !site.is_complete {
            // A peer of an earlier release understands only the first.
            vec![Self::named(site.host), Self::All]
        } else if site.forwarded.is_empty() {
            vec![Self::named(site.host)]
        } else {
            site.forwarded.into_iter().map(Self::Named).chain([Self::Direct(site.host)]).collect()
        }
    }

    fn include(&self, site: &Site) -> bool {
        match self {
            Self::All => true,
            Self::Named(host) => site.is_named(host),
            Self::Direct(host) => site.host == *host && site.forwarded.is_empty(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::http) enum Purge {
    /// The responses for any spelling of a target.
    Uri(Sites, Target),
    /// The responses on every site for any spelling of a key that the user's function returns.
    Key(Vec<u8>),
    /// The responses whose path and query start with this.
    Prefix(Sites, Target),
    Group(Sites, GroupName),
    All,
}

impl Purge {
    /// Whether this removes the response that is, or would be, under `key`.
    pub(super) fn covers(&self, key: &[u8], head: &Head) -> bool {
        let site = &head.resource.site;
        let target = &head.resource.target;
        match self {
            Self::Uri(sites, purged) => sites.include(site) && target.normal == purged.normal,
            Self::Key(purged) => normal_form(purged) == normal_form(key::name_in(key)),
            Self::Prefix(sites, prefix) => sites.include(site) && target.starts_with(prefix),
            Self::Group(sites, name) => sites.include(site) && head.groups.contains(name),
            Self::All => true,
        }
    }
}
