//! Sending purges to the layers of other processes, and applying theirs.
//!
//! A purge travels as one key of a bus message: `key KEY`, `prefix HOST TARGET` or `group HOST NAME`. The host `*` is
//! every host. A URI is sent as the key `HOST TARGET`, where an empty host is every host. Bytes that are not visible
//! ASCII, and spaces, `%` and `*`, are percent-encoded.
//!
//! A host with every byte encoded stands for [`Sites::Direct`]. A peer of an earlier release, which does not tell
//! apart the sites behind one host, reads that as the plain host. It would clear its cache for a new word.

use percent_encoding::{
    AsciiSet, CONTROLS, percent_decode_str, percent_encode, percent_encode_byte,
};

use super::fields::MAX_GROUP_BYTES;
use super::key::MAX_KEY_BYTES;
use super::spelling::{Host, Target};
use super::storage::{Purge, Sites};
use crate::bus::{Bus, Link, Participant};
use crate::sys::time::Span;

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'*');

pub(super) struct Fleet(Participant<Message>);

/// One key of a bus message.
struct Message {
    purge: Purge,
    /// A key that looks like a URI may be one, or may be from the user's function. The receiver purges both.
    as_uri: Option<Purge>,
}

impl Message {
    fn of(purge: Purge) -> Self {
        Self { purge, as_uri: None }
    }

    fn into_purges(self) -> Vec<Purge> {
        [self.purge].into_iter().chain(self.as_uri).collect()
    }
}

/// The bus checks that a message reads back as itself. For that, two are the same if they have a purge in common.
impl PartialEq for Message {
    fn eq(&self, other: &Self) -> bool {
        self.purge == other.purge
            || self.as_uri.as_ref() == Some(&other.purge)
            || other.as_uri.as_ref() == Some(&self.purge)
    }
}

impl Fleet {
    pub(super) fn join(
        bus: &Bus,
        name: &str,
        purge_locally: impl Fn(&Purge) + Send + Sync + 'static,
    ) -> Self {
        let apply = move |message: Option<Message>| {
            for purge in message.map_or_else(|| vec![Purge::All], Message::into_purges) {
                purge_locally(&purge);
            }
        };
        Self(Participant::join(bus, name, Link::with_codec(encode, decode), apply))
    }

    /// How long a response stays fresh at most, if it is asked for now and may miss a purge.
    pub(super) fn doubt(&self) -> Option<Span> {
        self.0.doubt()
    }

    /// What is too long to match any response is not sent, since the bus would have every peer clear instead.
    pub(super) fn publish(&self, purge: &Purge) {
        let is_short = |sites: &Sites| match sites {
            Sites::All => true,
            Sites::Named(host) | Sites::Direct(host) => host.as_bytes().len() <= MAX_KEY_BYTES,
        };
        let can_match = match purge {
            Purge::Key(key) => key.len() <= MAX_KEY_BYTES,
            Purge::Uri(sites, target) => is_short(sites) && target.spelled.len() <= MAX_KEY_BYTES,
            Purge::Prefix(sites, _) => is_short(sites),
            Purge::Group(sites, name) => is_short(sites) && name.len() <= MAX_GROUP_BYTES,
            Purge::All => return self.0.publish_clear(),
        };
        if can_match {
            self.0.publish(&Message::of(purge.clone()));
        }
    }
}

fn escape(bytes: &[u8]) -> String {
    percent_encode(bytes, ESCAPED).to_string()
}

fn escape_every_byte(host: &Host) -> String {
    host.as_bytes().iter().copied().map(percent_encode_byte).collect()
}

fn encode(message: &Message) -> String {
    let on = |sites: &Sites, every_host: &str| match sites {
        Sites::All => every_host.to_owned(),
        Sites::Named(host) => escape(host.as_bytes()),
        Sites::Direct(host) => escape_every_byte(host),
    };
    match &message.purge {
        Purge::Uri(sites, target) => {
            format!("key {}%20{}", on(sites, ""), escape(target.spelled.as_bytes()))
        }
        Purge::Key(key) => format!("key {}", escape(key)),
        Purge::Prefix(sites, prefix) => {
            format!("prefix {} {}", on(sites, "*"), escape(prefix.spelled.as_bytes()))
        }
        Purge::Group(sites, name) => {
            format!("group {} {}", on(sites, "*"), escape(name.as_bytes()))
        }
        Purge::All => "prefix * ".to_owned(),
    }
}

fn decode(text: &str) -> Result<Message, &'static str> {
    let string = |text| percent_decode_str(text).decode_utf8().map_err(|_| "it is not UTF-8");
    let on = |host| if host == "*" { Sites::All } else { decode_sites(host) };
    match Vec::from_iter(text.splitn(3, ' '))[..] {
        ["key", key] => {
            let as_uri = key.rsplit_once("%20").and_then(|(host, target)| {
                Some(Purge::Uri(decode_sites(host), Target::new(&string(target).ok()?)))
            });
            Ok(Message { purge: Purge::Key(percent_decode_str(key).collect()), as_uri })
        }
        ["prefix", host, prefix] => {
            Ok(Message::of(Purge::Prefix(on(host), Target::new(&string(prefix)?))))
        }
        ["group", host, name] => Ok(Message::of(Purge::Group(on(host), string(name)?.into()))),
        _ => Err("it is not a purge of a key, a prefix or a group"),
    }
}

fn decode_sites(text: &str) -> Sites {
    let host = Host::new(&Vec::from_iter(percent_decode_str(text)));
    let is_direct = text == escape_every_byte(&host) && text != escape(host.as_bytes());
    if is_direct { Sites::Direct(host) } else { Sites::named(host) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_survive_the_journey() {
        for purge in [
            Purge::Key((0..=255).collect()),
            Purge::Uri(Sites::All, Target::new("/a%20b")),
            Purge::Uri(Sites::Direct(Host::new(b"[::1]:81")), Target::new("/é")),
            Purge::Prefix(Sites::Named(Host::new(b"*")), Target::new("/a%20b é")),
            Purge::Group(Sites::Direct(Host::new(b"a b")), "two words".into()),
            Purge::Group(Sites::All, "".into()),
        ] {
            let received = decode(&encode(&Message::of(purge.clone()))).unwrap();
            assert!(received.into_purges().contains(&purge), "{purge:?}");
        }
    }
}
