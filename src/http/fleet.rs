//! Sending purges to the layers of other processes, and applying theirs.
//!
//! A purge travels as one key of a bus message: `key KEY`, `prefix HOST TARGET` or `group HOST NAME`. The host `*` is
//! every host. Bytes that are not visible ASCII, and `%` and `*`, are percent-encoded.

use std::fmt::Write;
use std::sync::Arc;

use super::fields::MAX_GROUP_BYTES;
use super::key::Host;
use super::storage::{MAX_KEY_BYTES, Purge, Storage};
use crate::bus::{Bus, Link, Participant};

pub(super) struct Fleet(Participant<Purge>);

impl Fleet {
    pub(super) fn join(bus: &Bus, name: &str, storage: &Arc<Storage>) -> Self {
        let storage = Arc::downgrade(storage);
        let apply = move |purge: Option<Purge>| {
            storage.upgrade().map(|storage| storage.purge(&purge.unwrap_or(Purge::All)));
        };
        Self(Participant::join(bus, name, Link::with_codec(encode, decode), apply))
    }

    /// What is too long to match any response is not sent, since the bus would have every peer clear instead.
    pub(super) fn publish(&self, purge: &Purge) {
        let is_short =
            |host: &Option<Host>| host.as_ref().is_none_or(|host| host.len() <= MAX_KEY_BYTES);
        let can_match = match purge {
            Purge::Key(key) => key.len() <= MAX_KEY_BYTES,
            Purge::Prefix(host, _) => is_short(host),
            Purge::Group(host, name) => is_short(host) && name.len() <= MAX_GROUP_BYTES,
            Purge::All => return self.0.publish_clear(),
        };
        if can_match {
            self.0.publish(purge);
        }
    }
}

fn escape(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        if byte.is_ascii_graphic() && !b"%*".contains(byte) {
            text.push(char::from(*byte));
        } else {
            // Writing to a string cannot fail.
            let _ = write!(text, "%{byte:02X}");
        }
        text
    })
}

fn encode(purge: &Purge) -> String {
    let on = |host: &Option<Host>| host.as_deref().map_or_else(|| "*".to_owned(), escape);
    match purge {
        Purge::Key(key) => format!("key {}", escape(key)),
        Purge::Prefix(host, prefix) => format!("prefix {} {}", on(host), escape(prefix.as_bytes())),
        Purge::Group(host, name) => format!("group {} {}", on(host), escape(name.as_bytes())),
        Purge::All => "prefix * ".to_owned(),
    }
}

fn decode(text: &str) -> Result<Purge, &'static str> {
    let bytes = |text| Vec::from_iter(percent_encoding::percent_decode_str(text));
    let string = |text| {
        String::from_utf8(bytes(text)).map(String::into_boxed_str).map_err(|_| "it is not UTF-8")
    };
    let on = |host| (host != "*").then(|| Host::from(bytes(host)));
    match Vec::from_iter(text.splitn(3, ' '))[..] {
        ["key", key] => Ok(Purge::Key(bytes(key))),
        ["prefix", host, prefix] => Ok(Purge::Prefix(on(host), string(prefix)?)),
        ["group", host, name] => Ok(Purge::Group(on(host), string(name)?)),
        _ => Err("it is not a purge of a key, a prefix or a group"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_survive_the_journey() {
        let host = |bytes: &[u8]| Some(Host::from(bytes));
        for purge in [
            Purge::Key((0..=255).collect()),
            Purge::Prefix(host(b"*"), "/a%20b é".into()),
            Purge::Group(host(b""), "two words".into()),
            Purge::Group(None, "".into()),
        ] {
            assert_eq!(decode(&encode(&purge)), Ok(purge));
        }
    }
}
