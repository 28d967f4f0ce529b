//! A hash of an item that does not depend on the order of any map or collection inside it.

use std::hash::BuildHasher;

use ciborium_ll::{Decoder, Header};
use foldhash::quality::FixedState;

use super::error::Error;
use super::format::after_notes;
use super::item::Item;

impl Item<'_> {
    pub(in crate::snapshot) fn digest(self) -> Result<u64, Error> {
        take_digest(&mut { self.0 })?.ok_or_else(Error::malformed)
    }
}

/// Hashes the next item in one pass. Returns `None` at the end of a collection of unknown length.
fn take_digest(bytes: &mut &[u8]) -> Result<Option<u64>, Error> {
    let hasher = FixedState::default();
    let start = *bytes;
    *bytes = after_notes(bytes);
    let header = Decoder::from(&mut *bytes).pull().map_err(|_| Error::malformed())?;
    let mut digest = hasher.hash_one(&start[..start.len() - bytes.len()]);
    match header {
        Header::Break => return Ok(None),
        Header::Bytes(Some(len)) | Header::Text(Some(len)) => {
            digest = hasher.hash_one((digest, bytes.split_off(..len)));
        }
        Header::Tag(_) => digest = hasher.hash_one((digest, take_digest(bytes)?)),
        Header::Array(None) => {
            while let Some(element) = take_digest(bytes)? {
                digest = hasher.hash_one((digest, element));
            }
        }
        Header::Array(Some(len)) => {
            for _ in 0..len {
                digest = digest.wrapping_add(hasher.hash_one(take_digest(bytes)?));
            }
        }
        Header::Map(len) => {
            for _ in 0..len.unwrap_or(usize::MAX) {
                let Some(key) = take_digest(bytes)? else { break };
                digest = digest.wrapping_add(hasher.hash_one((key, take_digest(bytes)?)));
            }
        }
        _ => {}
    }
    Ok(Some(digest))
}
