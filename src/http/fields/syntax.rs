//! The syntax that header fields share: lists, numbers and entity tags (RFC 9110, 5.6, 8.8).

use std::time::Duration;

use http::header::{self, AsHeaderName, HeaderMap, HeaderName, HeaderValue};

/// What RFC 9111, 1.2.2 has a cache make of any larger number of seconds.
pub(in crate::http) const MOST_SECONDS: u64 = 1 << 31;

/// Follows the quotes in a value. A backslash escapes one in a quoted string, but not in an entity tag.
#[derive(Default)]
struct Quoting {
    is_quoted: bool,
    is_escaped: bool,
}

impl Quoting {
    fn read(&mut self, byte: u8, has_escapes: bool) {
        match byte {
            _ if std::mem::take(&mut self.is_escaped) => {}
            b'\\' => self.is_escaped = self.is_quoted && has_escapes,
            b'"' => self.is_quoted = !self.is_quoted,
            _ => {}
        }
    }
}

pub(super) fn ends_in_quotes(value: &[u8]) -> bool {
    let mut quoting = Quoting::default();
    value.iter().for_each(|byte| quoting.read(*byte, true));
    quoting.is_quoted
}

/// The members of a list, with no empty ones. A comma inside quotes separates nothing.
fn members(value: &[u8], has_escapes: bool) -> impl Iterator<Item = &[u8]> {
    let mut quoting = Quoting::default();
    let is_separator = move |byte: &u8| {
        quoting.read(*byte, has_escapes);
        *byte == b',' && !quoting.is_quoted
    };
    value.split(is_separator).map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// The members of every line of a field.
pub(in crate::http) fn list(
    headers: &HeaderMap,
    name: impl AsHeaderName,
) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| members(line.as_bytes(), true))
}

pub(in crate::http) fn entity_tags(
    headers: &HeaderMap,
    name: HeaderName,
) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| members(line.as_bytes(), false))
}

/// An entity tag as the weak comparison sees it.
pub(in crate::http) fn opaque_tag(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// The value of a field that has exactly one line.
pub(in crate::http) fn single(headers: &HeaderMap, name: HeaderName) -> Option<&[u8]> {
    let mut lines = headers.get_all(name).into_iter();
    lines.next().filter(|_| lines.next().is_none()).map(|line| line.as_bytes().trim_ascii())
}

/// One or more digits and nothing else. It saturates.
pub(in crate::http) fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| {
        digit
            .is_ascii_digit()
            .then(|| sum.saturating_mul(10).saturating_add(u64::from(digit - b'0')))
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

pub(in crate::http) fn seconds(digits: &[u8]) -> Option<Duration> {
    number(digits).map(|seconds| Duration::from_secs(seconds.min(MOST_SECONDS)))
}

/// Removes the fields that are about one connection or one proxy (RFC 9111, 3.1).
pub(in crate::http) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named = Vec::from_iter(
        list(headers, header::CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok()),
    );
    let standard = [
        header::CONNECTION,
        header::TE,
        header::TRAILER,
        header::TRANSFER_ENCODING,
        header::UPGRADE,
        header::PROXY_AUTHENTICATE,
        header::PROXY_AUTHORIZATION,
    ];
    let others = ["keep-alive", "proxy-connection", "proxy-authentication-info"]
        .map(HeaderName::from_static);
    named.into_iter().chain(standard).chain(others).for_each(|name| drop(headers.remove(name)));
}

/// Gives each value its own memory. As parsed, one may keep a connection's whole buffer alive.
pub(in crate::http) fn detach(headers: &mut HeaderMap) {
    for value in headers.values_mut() {
        if let Ok(mut copy) = HeaderValue::from_bytes(value.as_bytes()) {
            copy.set_sensitive(value.is_sensitive());
            *value = copy;
        }
    }
}

/// Roughly the memory that some fields take.
pub(in crate::http) fn weight(headers: &HeaderMap) -> u64 {
    const OVERHEAD: usize = 128;
    headers.iter().map(|(name, value)| (OVERHEAD + name.as_str().len() + value.len()) as u64).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_hide_commas_and_only_quoted_strings_have_escapes() {
        let split = |value: &'static str, has_escapes| {
            Vec::from_iter(
                members(value.as_bytes(), has_escapes)
                    .map(|member| str::from_utf8(member).unwrap()),
            )
        };
        assert_eq!(split(r#" a ,, b="c,\",d" ,e"#, true), ["a", r#"b="c,\",d""#, "e"]);
        assert_eq!(split(r#""a\", W/"b,c""#, false), [r#""a\""#, r#"W/"b,c""#]);
    }

    #[test]
    fn numbers_are_digits_alone_and_saturate() {
        assert_eq!(["", "-1", "+1", "1.0", "1 "].map(|text| number(text.as_bytes())), [None; 5]);
        assert_eq!((number(b"007"), number(&[b'9'; 30])), (Some(7), Some(u64::MAX)));
    }
}
