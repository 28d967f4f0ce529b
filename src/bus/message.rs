//! The message, as `docs/invalidation.md` specifies it.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::problem::{Problem, ProblemKind};
use crate::tags::Tag;

const VERSION: u64 = 1;
const MAX_BYTES: usize = 1 << 20;
const MAX_SENDER_BYTES: usize = 128;
pub(super) const MAX_KEY_BYTES: usize = 256 << 10;
/// A message takes no more keys once it has this many bytes of them.
pub(super) const USUAL_BYTES: usize = 32 << 10;
pub(super) const TAGS_PER_MESSAGE: usize = 1_024;

#[derive(Serialize, Deserialize)]
pub(super) struct Message<'a> {
    v: u64,
    #[serde(borrow)]
    pub(super) cache: Cow<'a, str>,
    #[serde(borrow, skip_serializing_if = "Option::is_none")]
    keys: Option<Vec<&'a RawValue>>,
    /// A release that does not know tags obeys `clear`, which is therefore set too.
    #[serde(borrow, skip_serializing_if = "Option::is_none")]
    tags: Option<&'a RawValue>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) clear: bool,
    pub(super) sender: Option<Cow<'a, str>>,
    pub(super) seq: Option<u64>,
    /// Names the shared tier that the sender has purged.
    #[serde(borrow, skip_serializing_if = "Option::is_none")]
    pub(super) tier: Option<&'a RawValue>,
}

/// What one message asks for.
pub(super) enum Order<'a> {
    Keys(Vec<&'a RawValue>),
    Tags(&'a [Tag]),
    Clear,
}

/// The bus sends hashes, and other senders may give the text.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum WireTag {
    Text(String),
    Unsigned(u64),
    Signed(i64),
    Hashed { hash: String },
}

impl WireTag {
    fn read(self) -> Option<Tag> {
        match self {
            Self::Text(text) => Some(text.into()),
            Self::Unsigned(number) => Some(number.into()),
            Self::Signed(number) => Some(number.into()),
            Self::Hashed { hash } => u64::from_str_radix(&hash, 16).ok().map(Tag::from_hash),
        }
    }
}

/// A message that cannot be applied.
pub(super) struct Refusal {
    pub(super) problem: Problem,
    /// Whether it looks like an invalidation all the same.
    pub(super) may_be_real: bool,
}

impl Refusal {
    pub(super) fn if_oversized(bytes: &[u8]) -> Option<Self> {
        (bytes.len() > MAX_BYTES).then(|| {
            let why = format!("a message has {} bytes, and the limit is {MAX_BYTES}", bytes.len());
            Self {
                problem: Problem::new(ProblemKind::Oversized, &why),
                may_be_real: is_object(bytes),
            }
        })
    }
}

fn is_object(bytes: &[u8]) -> bool {
    bytes.trim_ascii_start().starts_with(b"{")
}

impl<'a> Message<'a> {
    pub(super) fn write(
        cache: &str,
        sender: &str,
        seq: u64,
        tier: Option<&RawValue>,
        order: Order<'_>,
    ) -> String {
        const IS_JSON: &str = "strings, numbers and JSON always make JSON";
        let (keys, tags) = match order {
            Order::Keys(keys) => (Some(keys), None),
            Order::Tags(tags) => {
                let tags = Vec::from_iter(
                    tags.iter()
                        .map(|tag| WireTag::Hashed { hash: format!("{:016x}", tag.to_hash()) }),
                );
                (None, Some(serde_json::value::to_raw_value(&tags).expect(IS_JSON)))
            }
            Order::Clear => (None, None),
        };
        let message = Message {
            v: VERSION,
            cache: cache.into(),
            clear: keys.is_none(),
            keys,
            tags: tags.as_deref(),
            sender: Some(sender.into()),
            seq: Some(seq),
            tier,
        };
        serde_json::to_string(&message).expect(IS_JSON)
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
        if let Some(refusal) = Refusal::if_oversized(bytes) {
            return Err(refusal);
        }
        if !is_object(bytes) {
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
            (_, Ok(Self { tags: Some(_), clear: false, .. })) => refuse(
                ProblemKind::Malformed,
                true,
                "a message is malformed: it has `tags` without `\"clear\": true`, which older nodes need",
            ),
            (_, Ok(Self { keys: None, clear: false, .. })) => {
                malformed("it has neither `keys` nor `clear`")
            }
            (_, Ok(Self { sender: Some(sender), .. })) if sender.len() > MAX_SENDER_BYTES => {
                malformed(&format!("its `sender` has over {MAX_SENDER_BYTES} bytes"))
            }
            (_, Ok(message)) => Ok(message),
        }
    }

    /// None, if any of them cannot be read. The message is then simply an order to clear.
    pub(super) fn tags(&self) -> Vec<Tag> {
        let listed =
            self.tags.and_then(|tags| serde_json::from_str::<Vec<WireTag>>(tags.get()).ok());
        listed.and_then(|tags| tags.into_iter().map(WireTag::read).collect()).unwrap_or_default()
    }

    pub(super) fn keys(&self) -> &[&'a RawValue] {
        self.keys.as_deref().unwrap_or_default()
    }
}
