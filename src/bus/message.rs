//! The message, as `docs/invalidation.md` specifies it.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::problem::{Problem, ProblemKind};

const VERSION: u64 = 1;
const MAX_BYTES: usize = 1 << 20;
const MAX_SENDER_BYTES: usize = 128;
pub(super) const MAX_KEY_BYTES: usize = 256 << 10;
/// A message takes no more keys once it has this many bytes of them.
pub(super) const USUAL_BYTES: usize = 32 << 10;

#[derive(Serialize, Deserialize)]
pub(super) struct Message<'a> {
    v: u64,
    #[serde(borrow)]
    pub(super) cache: Cow<'a, str>,
    #[serde(borrow, skip_serializing_if = "Option::is_none")]
    keys: Option<Vec<&'a RawValue>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) clear: bool,
    pub(super) sender: Option<Cow<'a, str>>,
    pub(super) seq: Option<u64>,
}

/// A message that cannot be applied.
pub(super) struct Refusal {
    pub(super) problem: Problem,
    /// Whether it looks like an invalidation all the same.
    pub(super) may_be_real: bool,
}

impl<'a> Message<'a> {
    /// With no `keys`, it clears the cache.
    pub(super) fn write(
        cache: &str,
        sender: &str,
        seq: u64,
        keys: Option<Vec<&RawValue>>,
    ) -> String {
        let message = Message {
            v: VERSION,
            cache: cache.into(),
            clear: keys.is_none(),
            keys,
            sender: Some(sender.into()),
            seq: Some(seq),
        };
        serde_json::to_string(&message).expect("strings, numbers and JSON always make JSON")
    }

    /// An order to clear that is in no sender's sequence.
    #[cfg(feature = "redis")]
    pub(super) fn write_clear(cache: &str) -> String {
        serde_json::json!({ "v": VERSION, "cache": cache, "clear": true }).to_string()
    }

    pub(super) fn read(bytes: &'a [u8]) -> Result<Self, Refusal> {
        #[derive(Deserialize)]
        struct Versioned {
            v: u64,
        }

        let refuse = |kind, may_be_real, why: &str| {
            Err(Refusal { problem: Problem::new(kind, why), may_be_real })
        };
        let malformed = |why: &str| {
            refuse(ProblemKind::Malformed, false, &format!("a message is malformed: {why}"))
        };
        let is_object = bytes.trim_ascii_start().starts_with(b"{");
        if bytes.len() > MAX_BYTES {
            let why = format!("a message has {} bytes, and the limit is {MAX_BYTES}", bytes.len());
            return refuse(ProblemKind::Oversized, is_object, &why);
        }
        if !is_object {
            return malformed("it is not a JSON object");
        }
        let parsed = serde_json::from_slice::<Self>(bytes);
        let version = parsed
            .as_ref()
            .map(|message| message.v)
            .or_else(|_| serde_json::from_slice(bytes).map(|Versioned { v }| v));
        match (version, parsed) {
            (Ok(version), _) if version != VERSION => {
                let why = format!("a message has version {version}, and only {VERSION} is known");
                refuse(ProblemKind::UnknownVersion, version > VERSION, &why)
            }
            // The error's own text may quote a key.
            (_, Err(error)) if error.is_data() => malformed(&format!(
                "a field is missing, repeated or of the wrong type, at column {}",
                error.column()
            )),
            (_, Err(error)) => {
                malformed(&format!("it is not valid JSON, at column {}", error.column()))
            }
            (_, Ok(Self { keys: None, clear: false, .. })) => {
                malformed("it has neither `keys` nor `clear`")
            }
            (_, Ok(Self { sender: Some(sender), .. })) if sender.len() > MAX_SENDER_BYTES => {
                malformed(&format!("its `sender` has over {MAX_SENDER_BYTES} bytes"))
            }
            (_, Ok(message)) => Ok(message),
        }
    }

    pub(super) fn keys(&self) -> &[&'a RawValue] {
        self.keys.as_deref().unwrap_or_default()
    }
}
