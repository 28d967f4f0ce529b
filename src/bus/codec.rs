//! Keys as the JSON values that messages carry.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::{RawValue, to_raw_value};

use super::message::MAX_KEY_BYTES;
use super::rebuild::HashInput;

pub(super) type WireKey = Box<RawValue>;

type Encode<K> = dyn Fn(&K) -> Result<WireKey, String> + Send + Sync;
type Decode<K> = dyn Fn(&RawValue) -> Result<K, String> + Send + Sync;

type Rebuild<K> = fn(&Codec<K>, &HashInput, &dyn Fn(&K) -> bool) -> Option<K>;

pub(super) struct Codec<K> {
    encode: Box<Encode<K>>,
    decode: Box<Decode<K>>,
    rebuild: Rebuild<K>,
}

/// What a string holds, or any other value as it is written.
fn text(key: &RawValue) -> String {
    serde_json::from_str(key.get()).unwrap_or_else(|_| key.get().to_owned())
}

fn guarded<T>(convert: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(convert)).unwrap_or_else(|_| Err("its codec panicked".to_owned()))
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
            serde_json::from_str(key.get())
                .or_else(|error| respelled().ok_or_else(|| error.to_string()))
        };
        Self {
            encode: Box::new(|key| to_raw_value(key).map_err(|error| error.to_string())),
            decode: Box::new(decode),
            rebuild: |_, input, is_key| input.candidates().find(is_key),
        }
    }
}

impl<K> Codec<K> {
    pub(super) fn of_text(
        encode: impl Fn(&K) -> String + Send + Sync + 'static,
        decode: impl Fn(&str) -> Result<K, String> + Send + Sync + 'static,
    ) -> Self {
        Self {
            encode: Box::new(move |key| {
                to_raw_value(&encode(key)).map_err(|error| error.to_string())
            }),
            decode: Box::new(move |key| decode(&text(key))),
            rebuild: |codec, input, is_key| {
                let text: String = input.candidates().next()?;
                codec.decode(&to_raw_value(&text).ok()?).ok().filter(is_key)
            },
        }
    }

    pub(super) fn encode(&self, key: &K) -> Result<WireKey, String> {
        let key = guarded(|| (self.encode)(key))?;
        match key.get().len() {
            ..=MAX_KEY_BYTES => Ok(key),
            len => Err(format!("it has {len} bytes, and the limit is {MAX_KEY_BYTES}")),
        }
    }

    /// The key that gave this input to a hasher, if it can be worked out.
    pub(super) fn rebuild(&self, input: &HashInput, is_key: &dyn Fn(&K) -> bool) -> Option<K> {
        guarded(|| Ok((self.rebuild)(self, input, is_key))).ok()?
    }

    pub(super) fn decode(&self, key: &RawValue) -> Result<K, String> {
        guarded(|| (self.decode)(key))
    }
}
