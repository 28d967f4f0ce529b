//! What a process asks of Redis.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::keyspace::{Entry, Keyspace};
use crate::bus::purger::Invalidation;
use crate::bus::queue::{Sender, random_id};

/// Names one load, and then the value that it has stored.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Token(u128);

impl Token {
    pub(super) fn random() -> Self {
        Self(random_id())
    }

    /// This token and those after it. Each is as unlikely as a random one to be another load's.
    pub(super) fn and_following(self) -> impl Iterator<Item = Self> {
        (0..).map(move |offset| Self(self.0.wrapping_add(offset)))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        u128::from_str_radix(text, 16).ok().map(Self)
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// One load's claim to an entry. It is a lease once Redis has granted it.
#[derive(Clone)]
pub(super) struct Claim {
    pub(super) keyspace: Keyspace,
    pub(super) entry: Entry,
    pub(super) token: Token,
}

pub(super) enum Request {
    Purge(Purge),
    /// Records that this process may have missed messages until now, and so may every other.
    Gap(Keyspace),
    /// Asks for a value other than those that have been `rejected`, or else for the lease. If `answer` is dropped, Redis
    /// has failed.
    Get {
        claim: Claim,
        rejected: Vec<Token>,
        answer: Box<dyn FnOnce(Reply) + Send>,
    },
    /// Replaces the entry's values, apart from one that is `kept` for another version of the service.
    Store {
        claim: Claim,
        kept: Option<Token>,
        store: Option<Store>,
    },
    Renew(Claim),
    Release(Claim),
}

impl Request {
    /// In how many partitions it is carried out.
    pub(super) fn steps(&self) -> usize {
        match self {
            Self::Purge(Purge { keyspace, item: None | Some(Invalidation::Tag(_)), .. })
            | Self::Gap(keyspace) => keyspace.layout.partitions() as usize,
            _ => 1,
        }
    }

    /// Whether it waits for a failing Redis to come back, since an old value could be served without it.
    pub(super) fn outlasts_failure(&self) -> bool {
        matches!(self, Self::Purge(_) | Self::Gap(_))
    }

    /// What it counts for against the limits on a queue or a round.
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Purge(purge) => purge.bytes(),
            Self::Gap(_) => 0,
            Self::Store { claim, store, .. } => {
                claim.entry.key.len() + store.as_ref().map_or(0, |store| store.record.len())
            }
            Self::Get { claim, .. } | Self::Renew(claim) | Self::Release(claim) => {
                claim.entry.key.len()
            }
        }
    }
}

#[derive(Clone)]
pub(super) struct Purge {
    pub(super) keyspace: Keyspace,
    /// `None` is for everything.
    pub(super) item: Option<Invalidation>,
    /// The cache that publishes it again, if that is needed.
    pub(super) sender: Arc<Sender>,
    pub(super) echo: Echo,
}

impl Purge {
    pub(super) fn bytes(&self) -> usize {
        // A place in the queue is larger than one in the bus's.
        128 + self.item.as_ref().map_or(0, Invalidation::charge)
    }
}

/// When a purge is published after it has been made. A node that subscribed after the first message, and read the old value
/// before the purge, hears of it in no other way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Echo {
    /// This process's own message may have gone ahead of it.
    IfLate,
    /// Every node makes this purge, and the one that removes something speaks for all.
    IfNews,
    Always,
    /// It may follow from another node's echo, so two nodes could answer each other for ever.
    Never,
}

pub(super) struct Store {
    pub(super) record: Vec<u8>,
    /// The tags whose invalidation ends it, as the script takes them.
    pub(super) tags: String,
    pub(super) loaded_at: Instant,
    pub(super) life: Duration,
}

/// What the script says to one request.
pub(super) enum Reply {
    Done,
    /// A purge has removed something.
    News,
    Stored,
    Refused,
    Found(Vec<Found>),
    /// This load holds the lease.
    Busy(Token),
    Leased,
    /// Redis has no room for a lease or a value.
    Full,
    /// The reply had no room for a value, so ask again.
    Later,
}

/// A value in Redis. Its ages are by Redis's clock.
pub(super) struct Found {
    pub(super) token: Token,
    pub(super) since_lease: Duration,
    pub(super) since_load: Duration,
    /// Whether any process has had a gap in messages since its load began.
    pub(super) predates_gap: bool,
    pub(super) bytes: usize,
    /// It is empty if the value is over the limit.
    pub(super) record: Vec<u8>,
}
