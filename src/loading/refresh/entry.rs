//! Starting one entry's refresh, and applying what comes back.
//!
//! A result applies only to the very node that was refreshed, which is known by its running state.
//! One worker at a time has a given hash, so no other node with that hash is running.

use std::time::Duration;

use crate::expiry::Deadline;
use crate::hash::KeyHash;
use crate::index::{Found, View};
use crate::node::{EntryMeta, EntryRef, Pair, Pinning, RefreshState, WriteKind};
use crate::options::{Options, Refreshed};
use crate::outcome::{Inserted, RemovalCause};
use crate::reclaim::Scope;
use crate::stats::Counter;
use crate::store::pending::PendingWork;
use crate::store::read::EntryState;
use crate::store::writer::ShardWriter;
use crate::store::{RawStore, Store};

fn find<'p>(
    view: &'p View<'_>,
    hash: KeyHash,
    is_wanted: fn(&RefreshState) -> bool,
) -> Option<Found<'p>> {
    view.find(hash, |node| node.refresh_state().is_some_and(is_wanted))
}

/// The entry with this hash that is being refreshed, unless it has left or expired.
fn running<'p>(store: &RawStore, view: &'p View<'_>, hash: KeyHash) -> Option<Found<'p>> {
    find(view, hash, RefreshState::is_running).filter(|found| !store.has_expired(found.node()))
}

/// Marks a due entry with this hash as running, and copies it.
pub(super) fn start<K: Clone, V: Clone>(store: &Store<K, V>, hash: KeyHash) -> Option<(K, V)> {
    let view = store.view(Scope::Key(hash));
    loop {
        let entry = store.entry(&view, find(&view, hash, RefreshState::start)?.node());
        if !store.has_expired(*entry) {
            return Some((entry.key().clone(), entry.value().clone()));
        }
        entry.refresh_state().map(RefreshState::give_up);
    }
}

pub(super) fn finish<K, V>(store: &Store<K, V>, hash: KeyHash, key: K, refreshed: Refreshed<V>) {
    if matches!(refreshed, Refreshed::Failed) {
        return abandon(store, hash, true);
    }
    store.count(&store.view(Scope::Metadata), Counter::Refreshes, 1);
    if let Refreshed::Value(value) = refreshed {
        return replace(store, hash, Pair { key, value });
    }
    let mut pending = PendingWork::new(store);
    let view = store.view(Scope::Key(hash));
    while let Some(found) = running(store, &view, hash) {
        if matches!(refreshed, Refreshed::Keep) {
            let entry = store.entry(&view, found.node());
            let meta = renewed(store, entry, entry.value());
            ShardWriter::new(&view, &mut pending, meta.now).replace_timer(hash, |id| {
                entry.refresh_state()?.restart(meta.refresh?);
                entry.deadlines()?.reset(meta.expires_at, id)
            });
            return;
        } else if store.remove_found(&view, &mut pending, found, RemovalCause::Explicit) {
            return;
        }
    }
}

fn replace<K, V>(store: &Store<K, V>, hash: KeyHash, pair: Pair<K, V>) {
    let view = store.view(Scope::Key(hash));
    let old = running(store, &view, hash).map(|found| store.entry(&view, found.node()));
    let meta = old.map(|old| renewed(store, old, &pair.value));
    drop(view);
    if let Some(meta) = meta {
        store.put_slow(hash, pair, meta, |view, _| {
            running(store, view, hash).map(EntryState::Live).ok_or(Inserted::Superseded)
        });
    }
}

/// Ends whatever refresh of this hash is still running, and leaves its entry to expire.
pub(super) fn abandon(store: &RawStore, hash: KeyHash, has_failed: bool) {
    let view = store.view(Scope::Metadata);
    if has_failed {
        store.count(&view, Counter::RefreshFailures, 1);
    }
    let found = find(&view, hash, RefreshState::is_running);
    found.and_then(|found| found.node().refresh_state()).map(RefreshState::give_up);
}

/// A refreshed value gets a full time to live, and is otherwise stored as the old one was.
fn renewed<K, V>(store: &Store<K, V>, old: EntryRef<'_, K, V>, value: &V) -> EntryMeta {
    let own_ttl = old.refresh_state().and_then(RefreshState::own_ttl);
    let options = Options {
        ttl: own_ttl.map(|span| span.limit().unwrap_or(Duration::MAX)),
        weight: (!store.has_weigher()).then(|| old.weight()),
        ..Options::new()
    };
    let meta = store.meta_for(old.key(), value, options);
    let idle_at = old.deadlines().map_or(Deadline::NEVER, |deadlines| deadlines.idle_at());
    EntryMeta { idle_at, pinning: Pinning::Unchanged, kind: WriteKind::Refresh, ..meta }
}
