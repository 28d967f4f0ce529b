//! The state that one layer's services share.
//!
//! These types are defined together because they refer to each other in a ring: a [`Shelf`] lists
//! the calls under way, a call's [`News`] points to the [`Tee`] that shares its body, and that owns
//! the [`Call`], which holds the shelf. Their methods and rules are in `shelf`, `traffic` and `tee`,
//! each of which calls only those before it.

use std::collections::{BTreeMap, VecDeque};
use std::hash::RandomState;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_timer::Delay;
use http::HeaderMap;
use http::request::Parts;
use tokio::sync::watch;

use super::config::Config;
use super::head::Head;
use super::key::Key;
use super::stats::Counters;
use super::upstream::Upstream;
use super::vary::Selector;
use crate::Cache;
use crate::map::Map;
use crate::sync::Mutex;

/// It is aligned so that cloning a service does not write a line that every request reads.
#[repr(align(128))]
pub(super) struct Shelf {
    pub(super) config: Config,
    pub(super) counters: Counters,
    pub(super) traffic: Traffic,
    /// Newest first. Strangers choose the keys, so they are hashed with SipHash.
    pub(super) responses: Cache<Key, Vec<Stored>, RandomState>,
    /// Hashes of the keys whose last response could not be shared, with and without cookies or credentials.
    pub(super) unshared: Cache<u64, ()>,
    pub(super) hasher: RandomState,
}

#[derive(Clone)]
pub(super) struct Stored {
    pub(super) head: Arc<Head>,
    pub(super) body: Bytes,
}

/// What a call has for the requests that wait for it.
#[derive(Clone)]
pub(super) enum News {
    NotYet,
    /// They must make their own calls.
    NotShared,
    Whole(Stored),
    Arriving(Arc<Head>, Weak<Tee>),
}

#[derive(Default)]
pub(super) struct Traffic(pub(super) Map<Key, Calls>);

#[derive(Default)]
pub(super) struct Calls {
    /// Each call holds a clone, and is current for as long as this one is here.
    pub(super) token: Arc<()>,
    pub(super) count: usize,
    pub(super) leaders: Vec<Leader>,
}

/// A call that others may wait for.
pub(super) struct Leader {
    pub(super) selector: Selector,
    pub(super) is_personal: bool,
    pub(super) news: watch::Receiver<News>,
}

/// One call to the service, from before it is made until its body has ended.
pub(super) struct Call {
    pub(super) shelf: Arc<Shelf>,
    pub(super) key: Key,
    pub(super) token: Arc<()>,
    pub(super) is_personal: bool,
    /// If others may wait for it. Dropping this with no news lets one of them take over.
    pub(super) news: Option<watch::Sender<News>>,
}

pub(super) struct Tee {
    pub(super) state: Mutex<State>,
    pub(super) sleepers: Arc<Sleepers>,
    /// The length that the service declared.
    pub(super) len: Option<u64>,
    pub(super) limit: u64,
    pub(super) max_wait: Duration,
}

/// What it takes to store the body.
pub(super) struct Keeper {
    pub(super) call: Call,
    pub(super) request: Parts,
    pub(super) head: Arc<Head>,
}

pub(super) struct State {
    /// `Err` once it has ended.
    pub(super) upstream: Result<Upstream, End>,
    /// Until the body is stored, or is known not to be.
    pub(super) keeper: Option<Keeper>,
    /// The last bytes of the `arrived`.
    pub(super) held: VecDeque<u8>,
    pub(super) arrived: u64,
    pub(super) last_arrival: Instant,
    /// How much each reader has read.
    pub(super) positions: BTreeMap<u64, u64>,
    pub(super) readers_ever: u64,
    /// Running while the slowest reader, at this position, is holding up the others.
    pub(super) patience: Option<(u64, Delay)>,
}

pub(super) enum End {
    Clean(Option<HeaderMap>),
    Failed(String),
}

/// The readers that are waiting. As a waker it wakes them all, since any may have gone.
#[derive(Default)]
pub(super) struct Sleepers(pub(super) Mutex<BTreeMap<u64, Waker>>);
