//! Starting one entry's refresh, and applying what comes back.
//!
//! A result applies only to the very node that was refreshed, which has the attempt's number while it runs.

use std::time::Duration;

use crate::expiry::{Deadline, Moment, Span};
use crate::hash::KeyHash;
use crate::index::{Found, View};
use crate::node::{AttemptId, EntryMeta, NodeRef, Pair, Priority, RefreshState, Trust, WriteKind};
use crate::options::{Options, Refreshed};
use crate::outcome::{Inserted, RemovalCause};
use crate::reclaim::Scope;
use crate::stats::Counter;
use crate::store::pending::PendingWork;
use crate::store::read::EntryState;
use crate::store::writer::ShardWriter;
use crate::store::{RawStore, Store};

/// One call of the refresh function.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Attempt {
    pub(super) id: AttemptId,
    pub(super) hash: KeyHash,
}

/// What an attempt begins with.
pub(super) struct Started<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) trust: Trust,
}

fn find<'p>(
    view: &'p View<'_>,
    hash: KeyHash,
    is_wanted: impl Fn(&RefreshState) -> bool,
) -> Option<Found<'p>> {
    view.find(hash, |node| node.refresh_state().is_some_and(&is_wanted))
}

/// Has a node's timer follow a change of its refresh state.
fn reschedule<'s>(view: &View<'s>, pending: &mut PendingWork<'s>, node: NodeRef<'_>, now: Moment) {
    ShardWriter::new(view, pending, now)
        .replace_timer(node.hash(), |id| Some(node.deadlines()?.assign_timer(id)));
}

impl Attempt {
    /// The entry, unless it has left or expired, or the attempt has timed out.
    fn find_entry<'p>(self, store: &RawStore, view: &'p View<'_>) -> Option<Found<'p>> {
        find(view, self.hash, |state| state.is_running(self.id))
            .filter(|found| !store.has_expired(found.node()))
    }

    /// Whether the result could still be used.
    pub(super) fn is_current(self, store: &RawStore) -> bool {
        self.find_entry(store, &store.view(Scope::Metadata)).is_some()
    }

    /// Marks a due entry with this hash as running, and copies it.
    pub(super) fn start<K: Clone, V: Clone>(
        self,
        store: &Store<K, V>,
        timeout: Span,
    ) -> Option<Started<K, V>> {
        let now = store.time().now();
        let mut pending = PendingWork::new(store);
        let view = store.view(Scope::Key(self.hash));
        let node = find(&view, self.hash, |state| state.start(self.id, now.plus(timeout)))?.node();
        reschedule(&view, &mut pending, node, now);
        if find(&view, self.hash, RefreshState::is_due).is_some() {
            // Another key has this hash, and may have no place of its own in a queue.
            ShardWriter::new(&view, &mut pending, now).queue_refresh(self.hash, Priority::Unread);
        }
        let entry = store.entry(&view, node);
        if store.has_expired(node) {
            return None;
        }
        let trust = store.trust();
        Some(Started { key: entry.key().clone(), value: entry.value().clone(), trust })
    }

    /// Applies the function's answer. `trust` is from [`Started`].
    pub(super) fn apply<K, V>(
        self,
        store: &Store<K, V>,
        key: K,
        refreshed: Refreshed<V>,
        trust: Trust,
    ) {
        match refreshed {
            Refreshed::Value(value) => {
                self.replace(store, Pair { key, value }, Options::new(), trust)
            }
            Refreshed::ValueWith(value, options) => {
                self.replace(store, Pair { key, value }, options, trust)
            }
            Refreshed::Keep => self.keep(store, trust),
            Refreshed::Remove => self.remove(store, key),
            Refreshed::Failed => return self.fail(store),
        }
        store.count(&store.view(Scope::Metadata), Counter::Refreshes, 1);
    }

    /// Stores a new value, about which the cache's rules are asked.
    fn replace<K, V>(self, store: &Store<K, V>, pair: Pair<K, V>, options: Options, trust: Trust) {
        let view = store.view(Scope::Metadata);
        let Some(old) = self.find_entry(store, &view).map(Found::node) else { return };
        let by_rules = || store.ttl_by_rules(&pair.key, &pair.value);
        let life = match options.ttl {
            Some(ttl) => Life::Own(Span::new(Some(ttl))),
            None => by_rules()
                .map(Life::ByRules)
                .or_else(|| own_life(old))
                .unwrap_or(Life::ByRules(Span::FOREVER)),
        };
        let meta = renewed(store, old, (&pair.key, &pair.value), life, options, trust);
        drop(view);
        store.put_slow(self.hash, pair, meta, |view, _| {
            self.find_entry(store, view).map(EntryState::Live).ok_or(Inserted::Superseded)
        });
    }

    /// Starts the life of the old value again, on the terms that it was stored with.
    fn keep<K, V>(self, store: &Store<K, V>, trust: Trust) {
        let mut pending = PendingWork::new(store);
        let view = store.view(Scope::Key(self.hash));
        let Some(found) = self.find_entry(store, &view) else { return };
        let entry = store.entry(&view, found.node());
        let (key, value) = (entry.key(), entry.value());
        let life = own_life(*entry).unwrap_or_else(|| {
            Life::ByRules(store.ttl_by_rules(key, value).unwrap_or(Span::FOREVER))
        });
        let options = Options::new().weight(entry.weight());
        let meta = renewed(store, *entry, (key, value), life, options, trust);
        ShardWriter::new(&view, &mut pending, meta.now).replace_timer(self.hash, |id| {
            entry.refresh_state()?.restart(self.id, meta.refresh?).then_some(())?;
            entry.deadlines()?.renew(&meta, id)
        });
    }

    /// Removes the entry in the key's turn, so that it supersedes no update. If an update has the turn, the source is
    /// asked again later.
    fn remove<K, V>(self, store: &Store<K, V>, key: K) {
        // A listener may update this key, so it must not run until the turn has been passed on.
        store.with_callbacks_postponed(|_| {
            let Some(_turn) = store.turns().try_take(self.hash, key) else {
                return self.retry_later(store);
            };
            let mut pending = PendingWork::new(store);
            let view = store.view(Scope::Metadata);
            while let Some(found) = self.find_entry(store, &view) {
                store.remove_found(&view, &mut pending, found, RemovalCause::Explicit);
            }
        });
    }

    /// Counts a failure, and has the entry tried again.
    pub(super) fn fail(self, store: &RawStore) {
        self.retry_later(store);
        store.count(&store.view(Scope::Metadata), Counter::RefreshFailures, 1);
    }

    /// Has the entry come due again after a pause, if the attempt is still current.
    fn retry_later(self, store: &RawStore) {
        let (now, backoff) = (store.time().now(), store.loads().backoff);
        let mut pending = PendingWork::new(store);
        let view = store.view(Scope::Metadata);
        if let Some(found) =
            find(&view, self.hash, |state| state.retry_later(self.id, now, backoff))
        {
            reschedule(&view, &mut pending, found.node(), now);
        }
    }
}

/// A refreshed value's time to live, and who chose it.
#[derive(Clone, Copy)]
enum Life {
    Own(Span),
    ByRules(Span),
}

fn own_life(entry: NodeRef<'_>) -> Option<Life> {
    entry.refresh_state()?.own_ttl().map(Life::Own)
}

/// The terms of a refreshed value, which keeps the old one's pin and idle deadline.
fn renewed<K, V>(
    store: &Store<K, V>,
    old: NodeRef<'_>,
    (key, value): (&K, &V),
    life: Life,
    mut options: Options,
    trust: Trust,
) -> EntryMeta {
    let (Life::Own(ttl) | Life::ByRules(ttl)) = life;
    let is_own = matches!(life, Life::Own(_));
    options.ttl = Some(ttl.limit().unwrap_or(Duration::MAX));
    let mut meta = store.meta_for(key, value, options).keeping_pin();
    meta.overrides.ttl = is_own;
    meta.begun_with(trust);
    if let Some(refresh) = &mut meta.refresh {
        refresh.own_ttl = is_own.then_some(ttl);
        refresh.origin = old.refresh_state().map(|state| state.origin);
    }
    let idle_at = old.deadlines().map_or(Deadline::NEVER, |deadlines| deadlines.idle_at());
    EntryMeta { idle_at, kind: WriteKind::Refresh, ..meta }
}
