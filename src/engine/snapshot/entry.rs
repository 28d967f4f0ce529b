//! Reading out what a snapshot keeps of an entry, and putting it back.

use std::time::Duration;

use super::order;
use super::restore::store_restored;
use crate::engine::Engine;
use crate::engine::node::{EntryMeta, Overrides, Pair, RefreshState, Ticket, WriteKind};
use crate::engine::reclaim::Scope;
use crate::engine::restores::Restore;
use crate::options::Options;
use crate::sys::hash::KeyHash;
use crate::sys::time::{Deadline, Moment, Span};

/// All that a snapshot keeps of an entry besides its key and value. Spans count from the start of
/// the save, and `None` is for ever.
#[derive(Clone, Copy)]
pub(crate) struct SavedEntry {
    pub(crate) weight: u64,
    pub(crate) weight_source: Source,
    pub(crate) pinned: bool,
    pub(crate) uses: u8,
    pub(crate) ttl_source: Source,
    pub(crate) lives_for: Option<Duration>,
    pub(crate) idles_for: Option<Duration>,
    pub(crate) refreshes_in: Option<Duration>,
    /// The entry's own time to live in full, if its cache knew that in order to refresh it.
    pub(crate) renewed_ttl: Option<Span>,
    /// The span after which the entry is in doubt, because it may have missed an invalidation.
    pub(crate) doubted_in: Option<Duration>,
}

/// Who chose an entry's weight or time to live.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// The old cache's rules, in whose place the new one's apply.
    Cache,
    Entry,
    /// Format version 1 does not say. The saved figure is kept, but is not saved again as the entry's own.
    Unknown,
}

impl Source {
    pub(crate) fn new(is_own: bool) -> Self {
        if is_own { Self::Entry } else { Self::Cache }
    }
}

/// Where an entry was when a save listed it. The entry may have left since.
#[derive(Clone, Copy)]
pub(crate) struct Listed(Ticket);

/// What became of a saved entry.
pub(crate) struct Imported {
    pub(crate) is_stored: bool,
    /// Whether it is alive by its own deadlines, but may have missed an invalidation.
    pub(crate) is_doubted: bool,
}

/// One restore. A write or removal after its start wins over it.
pub(crate) struct Importer<'e, K, V> {
    engine: &'e Engine<K, V>,
    restore: Restore<'e>,
}

impl<K: Eq, V> Engine<K, V> {
    /// Each live entry, once.
    pub(crate) fn hottest_first(&self) -> impl Iterator<Item = Listed> + use<K, V> {
        order::hottest_first(self).map(Listed)
    }

    /// Shows `save` each live entry that is where `listed` says, of which there is nearly always one at most. Its spans
    /// count from `start`.
    pub(crate) fn export(
        &self,
        listed: Listed,
        start: Moment,
        save: impl FnMut(&K, &V, SavedEntry),
    ) {
        read(self, listed.0, start, save);
    }

    pub(crate) fn begin_restore(&self) -> Importer<'_, K, V> {
        Importer { engine: self, restore: self.restores.begin() }
    }
}

impl<K: Eq, V> Importer<'_, K, V> {
    /// Stores a saved entry as the coldest, unless it has expired, its key is taken, or it would evict another. `age` is
    /// the time since its spans began, and `trusted_for` is how long after that it may be fresh. `same_key` makes
    /// another copy of the key.
    pub(crate) fn import<E>(
        &self,
        hash: KeyHash,
        (key, value, saved): (K, V, SavedEntry),
        age: Duration,
        trusted_for: Option<Duration>,
        same_key: impl FnOnce() -> Result<K, E>,
    ) -> Result<Imported, E> {
        let pair = Pair { key, value };
        let Verdict { meta, is_doubted } = judge(self.engine, &pair, saved, age, trusted_for);
        let Some(meta) = meta else { return Ok(Imported { is_stored: false, is_doubted }) };
        let is_stored = store_restored(self.engine, &self.restore, hash, same_key()?, pair, meta);
        Ok(Imported { is_stored, is_doubted: is_doubted && is_stored })
    }
}

fn read<K, V>(
    engine: &Engine<K, V>,
    ticket: Ticket,
    start: Moment,
    mut save: impl FnMut(&K, &V, SavedEntry),
) {
    let view = engine.view(Scope::Key(ticket.hash));
    view.search(ticket.hash, |found| {
        let node = found.node();
        let deadlines = found.node().deadlines();
        if node.stamp() == ticket.stamp && !engine.has_expired(node) {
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
            save(engine.entry(&view, node).key(), engine.entry(&view, node).value(), saved);
        }
        false
    });
}

/// What is to be done with a saved entry.
struct Verdict {
    /// `None` if the entry is to be skipped.
    meta: Option<EntryMeta>,
    is_doubted: bool,
}

fn judge<K, V>(
    engine: &Engine<K, V>,
    pair: &Pair<K, V>,
    saved: SavedEntry,
    elapsed: Duration,
    trusted_for: Option<Duration>,
) -> Verdict {
    let mut meta = restored_meta(engine, pair, saved, elapsed);
    let room = engine
        .budget
        .capacity()
        .map_or(u64::MAX, |capacity| capacity.saturating_sub(engine.budget.weight()));
    if meta.weight > room || meta.expires_at.min(meta.idle_at).has_passed(meta.now) {
        return Verdict { meta: None, is_doubted: false };
    }
    let Some(fresh_for) = saved.doubted_in.into_iter().chain(trusted_for).min() else {
        return Verdict { meta: Some(meta), is_doubted: false };
    };
    meta.doubt_at(meta.now.plus(Span::new(Some(fresh_for.saturating_sub(elapsed)))));
    if let Some(stale_for) = elapsed.checked_sub(fresh_for) {
        let window = meta.stale_window.limit();
        meta.stale_window = Span::new(window.map(|window| window.saturating_sub(stale_for)));
    }
    let is_gone = meta.expires_at.has_passed(meta.now) && meta.stale_window == Span::ZERO;
    Verdict { meta: (!is_gone).then_some(meta), is_doubted: true }
}

fn restored_meta<K, V>(
    engine: &Engine<K, V>,
    pair: &Pair<K, V>,
    saved: SavedEntry,
    elapsed: Duration,
) -> EntryMeta {
    let saved_ttl = Span::new(saved.lives_for);
    let keeps_ttl = saved.ttl_source != Source::Cache
        || saved_ttl.0 <= engine.ttl_by_rules(&pair.key, &pair.value).unwrap_or(Span::FOREVER).0;
    let options = Options {
        ttl: saved.lives_for.filter(|_| keeps_ttl),
        weight: (saved.weight_source != Source::Cache).then_some(saved.weight),
        pinned: saved.pinned,
        ..Options::new()
    };
    let terms = engine.terms_for(&pair.key, &pair.value, options, None);
    let mut meta = engine.trusted_meta_from(terms, options);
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
