//! Reading out what a snapshot keeps of an entry, and putting it back.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use crate::cache::{End, ranked};
use crate::expiry::{Deadline, Moment, Span};
use crate::hash::KeyHash;
use crate::node::{NodeRef, Pair, Ticket, WriteKind};
use crate::options::Options;
use crate::outcome::Inserted;
use crate::reclaim::Scope;
use crate::store::Store;
use crate::store::read::EntryState;

/// All that a snapshot keeps of an entry besides its key and value. Spans count from the start of
/// the save, and `None` is for ever.
#[derive(Clone, Copy)]
pub(super) struct SavedEntry {
    pub(super) weight: u64,
    pub(super) pinned: bool,
    pub(super) uses: u8,
    /// False if nobody had said how long the entry should live, not even that it be for ever.
    pub(super) has_ttl_rule: bool,
    pub(super) lives_for: Option<Duration>,
    pub(super) idles_for: Option<Duration>,
    pub(super) refreshes_in: Option<Duration>,
}

pub(super) fn hottest_tickets<K: Eq, V>(store: &Store<K, V>) -> Vec<Ticket> {
    let (view, mut seen) = (store.view(Scope::AllKeys), HashSet::new());
    let tickets = ranked(store, &view, End::Hottest, usize::MAX).map(NodeRef::ticket);
    tickets.filter(|ticket| seen.insert(*ticket)).collect()
}

/// Shows `save` each live entry with this ticket, of which there is nearly always one at most.
pub(super) fn read<K, V>(
    store: &Store<K, V>,
    ticket: Ticket,
    start: Moment,
    mut save: impl FnMut(&K, &V, SavedEntry),
) {
    let has_ttl_rule = store.has_ttl_rule();
    let view = store.view(Scope::Key(ticket.hash));
    view.search(ticket.hash, |found| {
        let (node, deadlines) = (found.node(), found.node().deadlines());
        if node.stamp() == ticket.stamp && !store.has_expired(node) {
            let saved = SavedEntry {
                weight: node.weight(),
                pinned: found.mark().is_pinned(),
                uses: node.uses(),
                has_ttl_rule,
                lives_for: deadlines.and_then(|deadlines| deadlines.expires_at().left_at(start)),
                idles_for: deadlines.and_then(|deadlines| deadlines.idle_at().left_at(start)),
                refreshes_in: node
                    .refresh_state()
                    .and_then(|state| state.next_start().left_at(start)),
            };
            save(store.entry(&view, node).key(), store.entry(&view, node).value(), saved);
        }
        false
    });
}

/// Stores a saved entry as the coldest, unless it has expired, its key is taken, or it would
/// evict another. `saved_at` is when its spans began.
pub(super) fn restore<K: Eq, V>(
    store: &Store<K, V>,
    hash: KeyHash,
    pair: Pair<K, V>,
    saved: SavedEntry,
    saved_at: SystemTime,
) -> bool {
    let elapsed = store.time().wall_time().duration_since(saved_at).unwrap_or_default();
    let ttl = saved.lives_for.or(saved.has_ttl_rule.then_some(Duration::MAX));
    let options =
        Options { ttl, weight: Some(saved.weight), pinned: saved.pinned, ..Options::new() };
    let mut meta = store.meta_for(&pair.key, &pair.value, options);

    // Each deadline is the sooner of this cache's and the saved one, less the time on disk.
    let now = meta.now;
    let aged = |deadline: Deadline, saved: Option<Duration>| {
        let left = deadline.left_at(now).map(|left| left.min(saved.unwrap_or(left)));
        now.plus(Span::new(left.map(|left| left.saturating_sub(elapsed))))
    };
    // A saved time to live has had its jitter.
    meta.expires_at = aged(ttl.map_or(meta.expires_at, |ttl| now.plus(Span::new(Some(ttl)))), None);
    meta.idle_at = aged(meta.idle_at, saved.idles_for);
    if let Some(refresh) = &mut meta.refresh {
        refresh.due = aged(refresh.due, saved.refreshes_in);
        // The remaining time to live is not reused after a refresh, unless nothing else sets one.
        refresh.own_ttl =
            refresh.own_ttl.filter(|span| !saved.has_ttl_rule || *span == Span::FOREVER);
    }
    meta.kind = WriteKind::Restore { uses: saved.uses };

    let room = store
        .budget()
        .capacity()
        .map_or(u64::MAX, |capacity| capacity.saturating_sub(store.budget().weight()));
    if meta.weight > room || meta.expires_at.min(meta.idle_at).has_passed(now) {
        return false;
    }
    let inserted = store.put_slow(hash, pair, meta, |view, key| {
        match store.locate(view, hash, |stored| stored == key) {
            vacant @ EntryState::Vacant(_) => Ok(vacant),
            // Even an expired entry, or a load in flight, is newer than the snapshot.
            _ => Err(Inserted::Present),
        }
    });
    inserted.is_stored()
}
