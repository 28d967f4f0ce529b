//! Invalidations that wait to be sent.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use super::message::{self, Message, Order};
use super::purger::{Invalidation, Purger};
use super::watched::Watched;
use crate::sys::sync::lock;

/// One cache, as its messages name it.
pub(super) struct Sender {
    /// Random, so that no other cache on any machine has it.
    pub(super) id: u128,
    pub(super) id_text: String,
    pub(super) cache: String,
    pub(super) purger: Option<Arc<dyn Purger>>,
    last_seq: Mutex<u64>,
}

impl Sender {
    pub(super) fn new(cache: String, purger: Option<Arc<dyn Purger>>) -> Self {
        let id = random_id();
        Self { id, id_text: format!("{id:032x}"), cache, purger, last_seq: Mutex::new(0) }
    }
}

pub(super) fn random_id() -> u128 {
    let random =
        || u128::from(RandomState::new().hash_one((std::process::id(), SystemTime::now())));
    random() << 64 | random()
}

/// What one sender has waiting.
struct Unsent {
    sender: Arc<Sender>,
    /// `None` is an order to clear. It has not been sent yet, so it stands for later invalidations too.
    items: Option<Vec<Invalidation>>,
    bytes: usize,
}

impl Unsent {
    fn len(&self) -> u64 {
        self.items.as_ref().map_or(1, Vec::len) as u64
    }

    fn write(&self, messages: &mut Vec<String>) {
        let Sender { cache, id_text, purger, last_seq, .. } = &*self.sender;
        let tier = purger.as_ref().and_then(|purger| purger.settle());
        let mut seq = lock(last_seq);
        let mut write = |order| {
            *seq += 1;
            messages.push(Message::write(cache, id_text, *seq, tier, order));
        };
        let Some(items) = &self.items else { return write(Order::Clear) };
        let mut keys = Vec::new();
        let mut tags = Vec::new();
        let mut bytes = 0;
        for item in items {
            match item {
                Invalidation::Tag(tag) => tags.push(*tag),
                Invalidation::Key(key) => {
                    keys.push(&**key);
                    bytes += key.get().len() + 1;
                }
            }
            if bytes >= message::USUAL_BYTES {
                write(Order::Keys(std::mem::take(&mut keys)));
                bytes = 0;
            }
        }
        if !keys.is_empty() {
            write(Order::Keys(keys));
        }
        tags.chunks(message::TAGS_PER_MESSAGE).map(Order::Tags).for_each(write);
    }
}

/// Counts of invalidations.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub(super) queued: u64,
    pub(super) published: u64,
}

#[derive(Default)]
struct State {
    by_sender: HashMap<u128, Unsent>,
    bytes: usize,
    load: Load,
    /// How many batches have been taken, and how many of those the broker has.
    taken: u64,
    sent: u64,
    is_closed: bool,
}

/// All that was waiting at one moment.
pub(super) struct Batch {
    pub(super) messages: Vec<String>,
    invalidations: u64,
}

pub(super) struct Queue {
    /// Those who flush watch this. The sending thread alone waits on `filled`.
    state: Watched<State>,
    filled: Condvar,
    max_bytes: usize,
}

impl Queue {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { state: Watched::default(), filled: Condvar::new(), max_bytes }
    }

    /// Queues an invalidation, or for `None` an order to clear. Returns false if that order has just taken the
    /// place of one which did not fit.
    pub(super) fn push(&self, sender: &Arc<Sender>, item: Option<Invalidation>) -> bool {
        let mut guard = self.state.lock();
        let State { by_sender, bytes, load, .. } = &mut *guard;
        let was_idle = by_sender.is_empty();
        let unsent = by_sender.entry(sender.id).or_insert_with(|| Unsent {
            sender: Arc::clone(sender),
            items: Some(Vec::new()),
            bytes: 0,
        });
        let Some(items) = &mut unsent.items else { return true };
        let charge = item.as_ref().map(Invalidation::charge);
        let fits = charge.is_none_or(|charge| charge <= self.max_bytes - *bytes);
        let mut superseded = None;
        if let Some((item, charge)) = item.zip(charge).filter(|_| fits) {
            items.push(item);
            unsent.bytes += charge;
            *bytes += charge;
        } else {
            load.queued -= items.len() as u64;
            *bytes -= std::mem::take(&mut unsent.bytes);
            superseded = unsent.items.take();
        }
        load.queued += 1;
        drop(guard);
        if was_idle {
            self.filled.notify_one();
        }
        drop(superseded);
        fits
    }

    /// Waits for something to send. Returns `None` once the queue is closed and empty.
    pub(super) fn take(&self) -> Option<Batch> {
        let waited = self
            .filled
            .wait_while(self.state.lock(), |state| state.by_sender.is_empty() && !state.is_closed);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        let by_sender =
            Some(std::mem::take(&mut state.by_sender)).filter(|by_sender| !by_sender.is_empty())?;
        state.bytes = 0;
        state.taken += 1;
        drop(state);
        let mut messages = Vec::new();
        by_sender.values().for_each(|unsent| unsent.write(&mut messages));
        Some(Batch { messages, invalidations: by_sender.values().map(Unsent::len).sum() })
    }

    /// Notes that the broker has the last batch that was taken.
    pub(super) fn confirm(&self, batch: &Batch) {
        self.state.change(|state| {
            state.sent = state.taken;
            state.load.queued -= batch.invalidations;
            state.load.published += batch.invalidations;
        });
    }

    /// A test of whether the broker has all that is queued now.
    fn has_been_sent(&self) -> impl Fn(&State) -> bool + use<> {
        let state = self.state.lock();
        let awaited = state.taken + u64::from(!state.by_sender.is_empty());
        move |state| state.sent >= awaited
    }

    pub(super) fn flush(&self, timeout: Duration) -> bool {
        self.state.wait_until(timeout, self.has_been_sent())
    }

    pub(super) async fn flush_async(&self, timeout: Duration) -> bool {
        self.state.wait_until_async(timeout, self.has_been_sent()).await
    }

    pub(super) fn load(&self) -> Load {
        self.state.lock().load
    }

    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.filled.notify_one();
    }
}
