//! Structured fields (RFC 9651).

use http::header::{HeaderMap, HeaderName};

/// The longest structured field that is parsed, with all its lines together.
const MAX_BYTES: usize = 16 << 10;

pub(super) enum Unreadable {
    Malformed,
    TooLong,
}

/// Parses the lines of a field as one value. A field that is absent is an empty list or dictionary.
pub(super) fn parse<T: sfv::FieldType>(
    headers: &HeaderMap,
    name: HeaderName,
) -> Result<T, Unreadable> {
    let lines =
        Vec::from_iter(headers.get_all(name).iter().map(|line| line.as_bytes().trim_ascii()));
    let text = lines.join(&b", "[..]);
    if text.len() > MAX_BYTES {
        return Err(Unreadable::TooLong);
    }
    sfv::Parser::new(&text).parse().map_err(|_| Unreadable::Malformed)
}
