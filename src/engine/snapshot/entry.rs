//! Reading out what a snapshot keeps of an entry, and putting it back.

use std::time::Duration;

use super::order;
use super::restore::store_restored;
use crate::engine::index::Found;
use crate::engine::node::{
    EntryMeta, NodeRef, Overrides, Pair, Pinning, RefreshState, Ticket, WriteKind,
};
use crate::engine::reclaim::Scope;
use crate::engine::restores::Restore;
use crate::engine::{Engine, RawEngine};
use crate::options::Options;
use crate::sys::hash::KeyHash;
use crate::sys::time::{Deadline, Moment, Span};
use crate::tags::{LogMark, OwnTags};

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
    /// Those from a function are not saved, since it gives them again.
    pub(crate) own_tags: OwnTags,
    /// `None` if the entry was fresh.
    pub(crate) staleness: Option<Staleness>,
}

/// Where a stale value was in its stale window, at the start of the save.
#[derive(Clone, Copy)]
pub(crate) struct Staleness {
    pub(crate) stale_for: Span,
    pub(crate) window_left: Span,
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
    /// Whether it is fresh or stale by its own deadlines, but may have missed an invalidation.
    pub(crate) is_doubted: bool,
}

/// One restore. A write or removal after its start wins over it.
pub(crate) struct Importer<'e, K, V> {
    engine: &'e Engine<K, V>,
    restore: Restore<'e>,
    tag_mark: Option<LogMark>,
}

impl<K: Eq, V> Engine<K, V> {
    /// Each entry that has a value, once.
    pub(crate) fn hottest_first(&self) -> impl Iterator<Item = Listed> + use<K, V> {
        order::hottest_first(self).map(Listed)
    }

    /// Shows `save` each fresh or stale value that is where `listed` says, of which there is nearly always one at most.
    /// Its spans count from `start`.
    pub(crate) fn export(
        &self,
        listed: Listed,
        start: Moment,
        save: impl FnMut(&K, &V, SavedEntry),
    ) {
        read(self, listed.0, start, save);
    }

    pub(crate) fn begin_restore(&self) -> Importer<'_, K, V> {
        Importer { engine: self, restore: self.restores.begin(), tag_mark: self.tag_mark() }
    }
}

impl<K: Eq, V> Importer<'_, K, V> {
    /// Stores a saved entry as the coldest, unless it is neither fresh nor stale, its key is taken, or it would evict
    /// another. `age` is the time since its spans began, and `trusted_for` is how long after that it may be fresh.
    /// `same_key` makes another copy of the key.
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
        let Some(mut meta) = meta else { return Ok(Imported { is_stored: false, is_doubted }) };
        meta.trust.tag_mark = self.tag_mark;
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
    // It returns true to search again, for the node that has taken over the ticket.
    let mut save_if_current = |found: Found<'_>| {
        let node = found.node();
        let deadlines = found.node().deadlines();
        if node.stamp() != ticket.stamp {
            return false;
        }
        let Some(own_tags) = engine.own_tags_of(&view, node) else { return true };
        let has_expired = engine.has_expired(node);
        let staleness = if has_expired { staleness(engine, node, start) } else { None };
        if !has_expired || staleness.is_some() {
            let saved = SavedEntry {
                weight: node.weight(),
                pinned: found.mark().is_pinned() && !has_expired,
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
                own_tags,
                staleness,
            };
            save(engine.entry(&view, node).key(), engine.entry(&view, node).value(), saved);
        }
        false
    };
    while view.search(ticket.hash, &mut save_if_current).is_some() {}
}

/// `None` if a node that has expired is not a stale value.
fn staleness(engine: &RawEngine, node: NodeRef<'_>, start: Moment) -> Option<Staleness> {
    let state = node.stale_state().filter(|_| engine.is_stale(node))?;
    Some(Staleness {
        stale_for: state.stale_for(engine.loads.stale_window, start),
        window_left: Span::new(state.window_end().left_at(start)),
    })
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
    let mut meta = meta_as_saved(engine, pair, saved);
    let room = engine
        .budget
        .capacity()
        .map_or(u64::MAX, |capacity| capacity.saturating_sub(engine.budget.weight()));
    if meta.weight > room || aged(meta, elapsed).is_none() {
        return Verdict { meta: None, is_doubted: false };
    }
    let fresh_for = saved.doubted_in.into_iter().chain(trusted_for).min();
    meta.doubt_at(meta.now.plus(Span::new(fresh_for)));
    Verdict { meta: aged(meta, elapsed), is_doubted: fresh_for.is_some() }
}

/// Takes the time on disk off an entry's life, and what is left of that time off its stale window. Returns `None` if
/// both are over.
fn aged(mut meta: EntryMeta, elapsed: Duration) -> Option<EntryMeta> {
    let now = meta.now;
    if let Some(life) = meta.terms().deadline().left_at(now)
        && life <= elapsed
    {
        meta.stale_window = meta.stale_window.minus(Span::new(Some(elapsed - life)));
        if meta.stale_window == Span::ZERO {
            return None;
        }
        // A pin ends when its entry expires.
        meta.pinning = Pinning::Unpinned;
    }
    let earlier = |deadline: Deadline| {
        now.plus(Span::new(deadline.left_at(now).map(|left| left.saturating_sub(elapsed))))
    };
    meta.expires_at = earlier(meta.expires_at);
    meta.idle_at = earlier(meta.idle_at);
    meta.trust.doubted_at = earlier(meta.trust.doubted_at);
    if let Some(refresh) = &mut meta.refresh {
        refresh.due = earlier(refresh.due);
    }
    Some(meta)
}

/// What the entry would be stored with if no time had passed since the save.
fn meta_as_saved<K, V>(engine: &Engine<K, V>, pair: &Pair<K, V>, saved: SavedEntry) -> EntryMeta {
    // Expiry is final, whichever deadline passed and whatever this cache's rules are.
    let lives_for = if saved.staleness.is_some() { Some(Duration::ZERO) } else { saved.lives_for };
    let saved_ttl = Span::new(lives_for);
    let keeps_ttl = saved.ttl_source != Source::Cache
        || saved_ttl.0 <= engine.ttl_by_rules(&pair.key, &pair.value).unwrap_or(Span::FOREVER).0;
    let options = Options {
        ttl: lives_for.filter(|_| keeps_ttl),
        weight: (saved.weight_source != Source::Cache).then_some(saved.weight),
        pinned: saved.pinned,
        tags: if engine.tags.is_some() { saved.own_tags } else { OwnTags::NONE },
        ..Options::new()
    };
    let terms = engine.terms_for(&pair.key, &pair.value, options, None);
    let mut meta = engine.trusted_meta_from(terms, options);
    meta.overrides = Overrides {
        weight: saved.weight_source == Source::Entry,
        ttl: saved.ttl_source == Source::Entry,
    };
    meta.kind = WriteKind::Restore { uses: saved.uses };

    // Each deadline is the sooner of this cache's and the saved one, if this cache has such a deadline.
    let now = meta.now;
    let sooner = |deadline: Deadline, saved: Option<Duration>| match deadline {
        Deadline::NEVER => Deadline::NEVER,
        _ => deadline.min(now.plus(Span::new(saved))),
    };
    if keeps_ttl {
        // A saved time to live has had its jitter.
        meta.expires_at = now.plus(saved_ttl);
    }
    meta.idle_at = sooner(meta.idle_at, saved.idles_for);
    if let Some(refresh) = &mut meta.refresh {
        refresh.due = sooner(refresh.due, saved.refreshes_in);
        refresh.own_ttl = saved.renewed_ttl.or(meta.overrides.ttl.then_some(saved_ttl));
    }
    if let Some(Staleness { stale_for, window_left }) = saved.staleness {
        meta.stale_window = meta.stale_window.minus(stale_for).min(window_left);
    }
    meta
}
