//! One range of bytes (RFC 9110, 14.1.2).

use super::syntax::number;

#[derive(Debug, PartialEq)]
pub(in crate::http) enum ByteRange {
    /// The field is malformed or asks for several ranges, and so is ignored.
    Whole,
    Part(std::ops::Range<u64>),
    Unsatisfiable,
}

impl ByteRange {
    /// What a `Range` field picks from a body of `len` bytes.
    pub(in crate::http) fn of(range: &[u8], len: u64) -> Self {
        let bounds = || {
            let (unit, bounds) = range.split_at_checked("bytes=".len())?;
            let (first, last) = bounds.split_at(bounds.iter().position(|byte| *byte == b'-')?);
            let bounds = match (first.trim_ascii(), &last[1..]) {
                (b"", suffix) => len.saturating_sub(number(suffix)?)..len,
                (first, b"") => number(first)?..len,
                (first, last) if number(first)? <= number(last)? => {
                    number(first)?..number(last)?.saturating_add(1).min(len)
                }
                _ => return None,
            };
            (unit.eq_ignore_ascii_case(b"bytes=") && len > 0).then_some(bounds)
        };
        bounds().map_or(Self::Whole, |bounds| {
            if bounds.is_empty() { Self::Unsatisfiable } else { Self::Part(bounds) }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_picks_its_bytes() {
        let of = |range: &str| ByteRange::of(range.as_bytes(), 10);
        assert_eq!(
            ["bytes=2-4", "Bytes=8-", "bytes=-3", "bytes=-99", "bytes=9-99999999999999999999999"]
                .map(of),
            [2..5, 8..10, 7..10, 0..10, 9..10].map(ByteRange::Part)
        );
        assert!(
            ["bytes=10-", "bytes=-0"].map(of).iter().all(|part| *part == ByteRange::Unsatisfiable)
        );
        assert!(
            ["bytes=4-2", "bytes=0-1,3-4", "lines=0-1", "bytes=-", "b"]
                .map(of)
                .iter()
                .all(|part| *part == ByteRange::Whole)
        );
    }
}
