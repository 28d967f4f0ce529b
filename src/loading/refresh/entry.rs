//! Starting one entry's refresh, and applying what comes back.
//!
//! A result applies only to the very node that was refreshed, which has the attempt's number while it runs.

use std::time::Duration;

use crate::expiry::{Deadline, Moment, Span};
use crate::hash::KeyHash;
use crate::index::{Found, View};
use crate::node::{
    AttemptId, EntryMeta, EntryRef, NodeRef, Pair, Pinning, Priority, RefreshState, WriteKind,
};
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
    ) -> Option<(K, V)> {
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
        (!store.has_expired(node)).then(|| (entry.key().clone(), entry.value().clone()))
    }

    /// Applies an answer other than [`Refreshed::Failed`].
    pub(super) fn apply<K, V>(self, store: &Store<K, V>, key: K, refreshed: Refreshed<V>) {
        store.count(&store.view(Scope::Metadata), Counter::Refreshes, 1);
        if let Refreshed::Value(value) = refreshed {
            return self.replace(store, Pair { key, value });
        }
        let mut pending = PendingWork::new(store);
        let view = store.view(Scope::Key(self.hash));
        while let Some(found) = self.find_entry(store, &view) {
            if matches!(refreshed, Refreshed::Keep) {
                let entry = store.entry(&view, found.node());
                let meta = renewed(store, entry, entry.value());
                ShardWriter::new(&view, &mut pending, meta.now).replace_timer(self.hash, |id| {
                    entry.refresh_state()?.restart(self.id, meta.refresh?).then_some(())?;
                    entry.deadlines()?.reset(meta.expires_at, id)
                });
                return;
            } else if store.remove_found(&view, &mut pending, found, RemovalCause::Explicit) {
                return;
            }
        }
    }

    fn replace<K, V>(self, store: &Store<K, V>, pair: Pair<K, V>) {
        let view = store.view(Scope::Key(self.hash));
        let old = self.find_entry(store, &view).map(|found| store.entry(&view, found.node()));
        let meta = old.map(|old| renewed(store, old, &pair.value));
        drop(view);
        if let Some(meta) = meta {
            store.put_slow(self.hash, pair, meta, |view, _| {
                self.find_entry(store, view).map(EntryState::Live).ok_or(Inserted::Superseded)
            });
        }
    }

    /// Counts a failure, and has the entry tried again after a pause if the attempt is still current.
    pub(super) fn fail(self, store: &RawStore) {
        let (now, backoff) = (store.time().now(), store.loads().backoff);
        let mut pending = PendingWork::new(store);
        let view = store.view(Scope::Metadata);
        if let Some(found) =
            find(&view, self.hash, |state| state.retry_later(self.id, now, backoff))
        {
            reschedule(&view, &mut pending, found.node(), now);
        }
        store.count(&view, Counter::RefreshFailures, 1);
    }
}

/// A refreshed value gets a full time to live, and is otherwise stored as the old one was.
fn renewed<K, V>(store: &Store<K, V>, old: EntryRef<'_, K, V>, value: &V) -> EntryMeta {
    let own_ttl = old.refresh_state().and_then(RefreshState::own_ttl);
    let options = Options {
        ttl: own_ttl.map(|span| span.limit().unwrap_or(Duration::MAX)),
        weight: (!store.has_weigher()).then(|| old.weight()),
        ..Options::new()
    };
    let mut meta = store.meta_for(old.key(), value, options);
    meta.overrides.weight &= old.overrides().weight;
    if let Some(refresh) = &mut meta.refresh {
        refresh.origin = old.refresh_state().map(|state| state.origin);
    }
    let idle_at = old.deadlines().map_or(Deadline::NEVER, |deadlines| deadlines.idle_at());
    EntryMeta { idle_at, pinning: Pinning::Unchanged, kind: WriteKind::Refresh, ..meta }
}
