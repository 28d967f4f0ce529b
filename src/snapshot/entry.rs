//! Reading out what a snapshot keeps of an entry, and putting it back.

use std::time::{Duration, SystemTime};

use crate::expiry::{Deadline, Moment, Span};
use crate::node::{EntryMeta, Overrides, Pair, RefreshState, Ticket, WriteKind};
use crate::options::Options;
use crate::reclaim::Scope;
use crate::store::Store;

/// All that a snapshot keeps of an entry besides its key and value. Spans count from the start of
/// the save, and `None` is for ever.
#[derive(Clone, Copy)]
pub(super) struct SavedEntry {
    pub(super) weight: u64,
    pub(super) weight_source: Source,
    pub(super) pinned: bool,
    pub(super) uses: u8,
    pub(super) ttl_source: Source,
    pub(super) lives_for: Option<Duration>,
    pub(super) idles_for: Option<Duration>,
    pub(super) refreshes_in: Option<Duration>,
    /// The entry's own time to live in full, if its cache knew that in order to refresh it.
    pub(super) renewed_ttl: Option<Span>,
    /// The span after which the entry is in doubt, because it may have missed an invalidation.
    pub(super) doubted_in: Option<Duration>,
}

/// Who chose an entry's weight or time to live.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// The old cache's rules, in whose place the new one's apply.
    Cache,
    Entry,
    /// Format version 1 does not say. The saved figure is kept, but is not saved again as the entry's own.
    Unknown,
}

impl Source {
    pub(super) fn new(is_own: bool) -> Self {
        if is_own { Self::Entry } else { Self::Cache }
    }
}

/// Shows `save` each live entry with this ticket, of which there is nearly always one at most.
pub(super) fn read<K, V>(
    store: &Store<K, V>,
    ticket: Ticket,
    start: Moment,
    mut save: impl FnMut(&K, &V, SavedEntry),
) {
    let view = store.view(Scope::Key(ticket.hash));
    view.search(ticket.hash, |found| {
        let (node, deadlines) = (found.node(), found.node().deadlines());
        if node.stamp() == ticket.stamp && !store.has_expired(node) {
            let saved = SavedEntry {
                weight: node.weight(),
                pinned: found.mark().is_pinned(),
                uses: node.uses(),
                weight_source: Source::new(node.overrides().weight),
                ttl_source: Source::new(node.overrides().ttl),
                renewed_ttl: node.refresh_state().and_then(RefreshState::own_ttl),
                lives_for: deadlines.and_then(|deadlines| deadlines.expires_at().left_at(start)),
                idles_for: deadlines.and_then(|deadlines| deadlines.idle_at().left_at(start)),
                refreshes_in: node
                    .refresh_state()
                    .and_then(|state| state.next_start().left_at(start)),
                doubted_in: deadlines.and_then(|deadlines| deadlines.doubted_at().left_at(start)),
            };
            save(store.entry(&view, node).key(), store.entry(&view, node).value(), saved);
        }
        false
    });
}

/// What is to be done with a saved entry.
pub(super) struct Terms {
    /// `None` if the entry is to be skipped.
    pub(super) meta: Option<EntryMeta>,
    /// Whether it is alive by its own deadlines, but may have missed an invalidation.
    pub(super) is_doubted: bool,
}

/// Works out how a saved entry is stored, unless it has expired or would evict another. `saved_at` is when its spans
/// began, and `trusted_for` is how long after that the snapshot's entries may be fresh.
pub(super) fn terms<K, V>(
    store: &Store<K, V>,
    pair: &Pair<K, V>,
    saved: SavedEntry,
    saved_at: SystemTime,
    trusted_for: Option<Duration>,
) -> Terms {
    let elapsed = store.time().wall_time().duration_since(saved_at).unwrap_or_default();
    let mut meta = restored_meta(store, pair, saved, elapsed);
    let room = store
        .budget()
        .capacity()
        .map_or(u64::MAX, |capacity| capacity.saturating_sub(store.budget().weight()));
    if meta.weight > room || meta.expires_at.min(meta.idle_at).has_passed(meta.now) {
        return Terms { meta: None, is_doubted: false };
    }
    let Some(fresh_for) = saved.doubted_in.into_iter().chain(trusted_for).min() else {
        return Terms { meta: Some(meta), is_doubted: false };
    };
    meta.doubt_at(meta.now.plus(Span::new(Some(fresh_for.saturating_sub(elapsed)))));
    if let Some(stale_for) = elapsed.checked_sub(fresh_for) {
        let window = meta.stale_window.limit();
        meta.stale_window = Span::new(window.map(|window| window.saturating_sub(stale_for)));
    }
    let is_gone = meta.expires_at.has_passed(meta.now) && meta.stale_window == Span::ZERO;
    Terms { meta: (!is_gone).then_some(meta), is_doubted: true }
}

fn restored_meta<K, V>(
    store: &Store<K, V>,
    pair: &Pair<K, V>,
    saved: SavedEntry,
    elapsed: Duration,
) -> EntryMeta {
    let saved_ttl = Span::new(saved.lives_for);
    let keeps_ttl = saved.ttl_source != Source::Cache
        || saved_ttl.0 <= store.ttl_by_rules(&pair.key, &pair.value).unwrap_or(Span::FOREVER).0;
    let options = Options {
        ttl: saved.lives_for.filter(|_| keeps_ttl),
        weight: (saved.weight_source != Source::Cache).then_some(saved.weight),
        pinned: saved.pinned,
        ..Options::new()
    };
    let mut meta = store.trusted_meta_for(&pair.key, &pair.value, options);
    meta.overrides = Overrides {
        weight: saved.weight_source == Source::Entry,
        ttl: saved.ttl_source == Source::Entry,
    };
    meta.kind = WriteKind::Restore { uses: saved.uses };

    // Each deadline is the sooner of this cache's and the saved one, less the time on disk.
    let now = meta.now;
    let aged = |deadline: Deadline, saved: Option<Duration>| {
        let left = deadline.left_at(now).map(|left| left.min(saved.unwrap_or(left)));
        now.plus(Span::new(left.map(|left| left.saturating_sub(elapsed))))
    };
    // A saved time to live has had its jitter.
    meta.expires_at = aged(if keeps_ttl { now.plus(saved_ttl) } else { meta.expires_at }, None);
    meta.idle_at = aged(meta.idle_at, saved.idles_for);
    if let Some(refresh) = &mut meta.refresh {
        refresh.due = aged(refresh.due, saved.refreshes_in);
        refresh.own_ttl = saved.renewed_ttl.or(meta.overrides.ttl.then_some(saved_ttl));
    }
    meta
}
