//! Hosts and targets as a purge compares them.
//!
//! A router may answer `/~ann` and `/%7Eann` differently, so a lookup never takes one for the other. It may also answer
//! them alike, so a purge of either removes both. Removing too much only costs a miss.

use std::hash::{Hash, Hasher};

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

/// What stays encoded in a normal form, since decoding it would change the structure of a target.
const STRUCTURAL: &AsciiSet = &CONTROLS.add(b'/').add(b'?').add(b'%');

/// A host in lower case, with its port unless that is 80 or 443. Two are equal if they have the same name, since each
/// scheme has a port of its own, and a proxy may or may not pass it on.
#[derive(Clone, Debug)]
pub(super) struct Host(Box<[u8]>);

impl Host {
    pub(super) fn new(authority: &[u8]) -> Self {
        let host = authority.strip_suffix(b":80").or_else(|| authority.strip_suffix(b":443"));
        Self(host.unwrap_or(authority).to_ascii_lowercase().into())
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The host without a user name, a port or a final dot.
    fn name(&self) -> &[u8] {
        let host = self.0.rsplit(|byte| *byte == b'@').next().unwrap_or_default();
        let digits = host.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
        let name = host[..host.len() - digits].strip_suffix(b":").unwrap_or(host);
        name.strip_suffix(b".").unwrap_or(name)
    }
}

impl PartialEq for Host {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Hash for Host {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}

/// A path and query, or the start of one.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Target {
    pub(super) spelled: Box<str>,
    pub(super) normal: Box<str>,
}

impl Target {
    pub(super) fn new(spelled: &str) -> Self {
        Self { spelled: spelled.into(), normal: normal_form(spelled.as_bytes()) }
    }

    pub(super) fn of(uri: &Uri) -> Self {
        Self::new(path_and_query(uri))
    }

    /// The spellings are compared too, because a prefix may end in the middle of an escape.
    pub(super) fn starts_with(&self, prefix: &Self) -> bool {
        self.normal.starts_with(&*prefix.normal) || self.spelled.starts_with(&*prefix.spelled)
    }
}

pub(super) fn path_and_query(uri: &Uri) -> &str {
    uri.path_and_query().map_or("/", |target| target.as_str())
}

/// What all spellings of a target have in common: one encoding for each byte, and no dot segments.
pub(super) fn normal_form(target: &[u8]) -> Box<str> {
    let reencode =
        |part: &[u8]| percent_encode(&Vec::from_iter(percent_decode(part)), STRUCTURAL).to_string();
    let mut parts = target.splitn(2, |byte| *byte == b'?');
    let path = parts.next().unwrap_or_default();
    let segments = Vec::from_iter(path.split(|byte| *byte == b'/').map(reencode));
    let mut normal = without_dot_segments(&segments.join("/"));
    if let Some(query) = parts.next() {
        // A form writes a space as `+`.
        normal.push('?');
        normal += &reencode(query).replace('+', " ");
    }
    // `http://a?q` has an empty path.
    if normal.starts_with('?') {
        normal.insert(0, '/');
    }
    normal.into()
}

/// RFC 3986, 5.2.4. Whatever comes before the first slash stays.
fn without_dot_segments(path: &str) -> String {
    let Some((front, rest)) = path.split_once('/') else { return path.to_owned() };
    let mut kept = Vec::new();
    for segment in rest.split('/') {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            segment => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("{front}/{}", kept.join("/"))
}
