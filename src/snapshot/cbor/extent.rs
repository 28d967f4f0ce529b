//! Finding where items end, in bytes that may stop short. It uses no recursion, and builds no values.

use std::mem;

use ciborium_ll::{Decoder, Header};

use super::format::MAX_DEPTH;

/// Whether `bytes` hold `count` whole items, and perhaps more.
pub(in crate::snapshot) fn starts_with_items(mut bytes: &[u8], count: usize) -> bool {
    // How many items must still come, before the end of the innermost item of unknown length if one is open.
    let mut owed = count;
    // What is owed outside each of those that are open.
    let mut owed_outside = Vec::new();
    while owed > 0 || !owed_outside.is_empty() {
        let Ok(header) = Decoder::from(&mut bytes).pull() else { return false };
        owed = owed.saturating_sub(1);
        match header {
            Header::Bytes(Some(len)) | Header::Text(Some(len)) => {
                let Some(rest) = bytes.get(len..) else { return false };
                bytes = rest;
            }
            Header::Tag(_) => owed = owed.saturating_add(1),
            Header::Array(Some(len)) => owed = owed.saturating_add(len),
            Header::Map(Some(len)) => owed = owed.saturating_add(len.saturating_mul(2)),
            Header::Bytes(None) | Header::Text(None) | Header::Array(None) | Header::Map(None) => {
                if owed_outside.len() > MAX_DEPTH {
                    return false;
                }
                owed_outside.push(mem::take(&mut owed));
            }
            Header::Break => {
                let Some(outside) = owed_outside.pop() else { return false };
                owed = outside;
            }
            Header::Positive(_) | Header::Negative(_) | Header::Float(_) | Header::Simple(_) => {}
        }
    }
    true
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::starts_with_items;

    #[test]
    fn items_are_whole_only_with_their_last_byte() {
        // `[_ 1, [2, {_ "a": h'ff'}]]`, `{1: tag(null)}` and `1.0`.
        let items =
            b"\x9f\x01\x82\x02\xbf\x61a\x41\xff\xff\xff\xa1\x01\xd9\x32\x68\xf6\xf9\x3c\x00";
        for len in 0..=items.len() {
            let whole = [1, 2, 3].map(|count| starts_with_items(&items[..len], count));
            assert_eq!(whole, [len >= 11, len >= 17, len >= 20], "{len} bytes");
        }
    }
}
