//! Keys as the JSON values that messages carry.
//!
//! A key may be a secret, and the errors of serde and of a user's codec often quote it. So their text is never kept.

use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::{RawValue, to_raw_value};

use super::message::MAX_KEY_BYTES;
use super::rebuild::HashInput;
use crate::sys::callback::catch_panic;

pub(super) type WireKey = Box<RawValue>;

type Encode<K> = dyn Fn(&K) -> Option<WireKey> + Send + Sync;
type Decode<K> = dyn Fn(&RawValue) -> Option<K> + Send + Sync;
type Rebuild<K> = fn(&Codec<K>, &HashInput, &dyn Fn(&K) -> bool) -> Option<K>;

/// Why a key cannot be published.
#[derive(Clone, Copy)]
pub(super) enum Unsendable {
    NotEncoded,
    TooLong(usize),
    DecodesDifferently,
    NotRebuilt,
}

impl fmt::Display for Unsendable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotEncoded => f.write_str("encoding it failed or panicked"),
            Self::TooLong(bytes) => write!(f, "it has {bytes} bytes, and the limit is {MAX_KEY_BYTES}"),
            Self::DecodesDifferently => f.write_str("it does not decode to an equal key"),
            Self::NotRebuilt => f.write_str(
                "it is not cached here and could not be rebuilt from its borrowed form, so pass the key's own type",
            ),
        }
    }
}

pub(super) struct Codec<K> {
    encode: Box<Encode<K>>,
    decode: Box<Decode<K>>,
    rebuild: Rebuild<K>,
}

/// What a string holds, or any other value as it is written.
pub(super) fn text(key: &RawValue) -> String {
    serde_json::from_str(key.get()).unwrap_or_else(|_| key.get().to_owned())
}

impl<K: Serialize + DeserializeOwned + 'static> Codec<K> {
    pub(super) fn json() -> Self {
        let decode = |key: &RawValue| {
            // A program in another language may write 42 for "42", or the other way round.
            let respelled = || match key.get().as_bytes().first()? {
                b'"' => serde_json::from_str(&text(key)).ok(),
                b'-' | b'0'..=b'9' => serde_json::from_value(text(key).into()).ok(),
                _ => None,
            };
            serde_json::from_str(key.get()).ok().or_else(respelled)
        };
        Self {
            encode: Box::new(|key| to_raw_value(key).ok()),
            decode: Box::new(decode),
            rebuild: |_, input, is_key| input.candidates().find(is_key),
        }
    }
}

impl<K> Codec<K> {
    pub(super) fn of_text(
        encode: impl Fn(&K) -> String + Send + Sync + 'static,
        decode: impl Fn(&str) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        Self {
            encode: Box::new(move |key| to_raw_value(&encode(key)).ok()),
            decode: Box::new(move |key| decode(&text(key))),
            rebuild: |codec, input, is_key| {
                let text: String = input.candidates().next()?;
                codec.decode(&to_raw_value(&text).ok()?).filter(is_key)
            },
        }
    }

    /// Encodes a key, and checks that the peers will read it back as the same key.
    pub(super) fn encode(&self, key: &K) -> Result<WireKey, Unsendable>
    where
        K: PartialEq,
    {
        let encoded = catch_panic(|| (self.encode)(key)).flatten().ok_or(Unsendable::NotEncoded)?;
        if encoded.get().len() > MAX_KEY_BYTES {
            return Err(Unsendable::TooLong(encoded.get().len()));
        }
        if self.decode(&encoded).as_ref() != Some(key) {
            return Err(Unsendable::DecodesDifferently);
        }
        Ok(encoded)
    }

    /// The key that gave this input to a hasher, if it can be worked out.
    pub(super) fn rebuild(&self, input: &HashInput, is_key: &dyn Fn(&K) -> bool) -> Option<K> {
        catch_panic(|| (self.rebuild)(self, input, is_key)).flatten()
    }

    pub(super) fn decode(&self, key: &RawValue) -> Option<K> {
        catch_panic(|| (self.decode)(key)).flatten()
    }
}
