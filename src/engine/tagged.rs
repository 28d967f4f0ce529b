//! Where the engine consults the [index of tags](crate::tags). A cache that has tags makes every write by the general path.

use super::commit::{NewEntry, RetryReason, ShardWriter};
use super::index::{Found, Mark, View};
use super::node::{EntryMeta, NodeRef, OwnedNode, Trust, WriteKind};
use super::pending::PendingWork;
use super::read::EntryState;
use super::reclaim::Scope;
use super::{Engine, RawEngine};
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::hash::KeyHash;
use crate::sys::sync::MutexGuard;
use crate::tags::{EntryTags, LogMark, MAX_TAGS, OwnTags, Stripe, Tag};

/// The tags of an absence, apart from its own.
pub(super) fn of_absence(own: OwnTags) -> &'static [Tag] {
    if own.is_empty() { &[Tag::ANY] } else { &[] }
}

impl<K, V> Engine<K, V> {
    /// The tags that the cache's function gives a value. This runs user code.
    #[inline]
    pub(crate) fn tags_by_function(&self, key: &K, value: &V) -> Vec<Tag> {
        self.tagger.as_ref().map(|tagger| tagger(key, value)).unwrap_or_default()
    }
}

impl RawEngine {
    #[cfg(feature = "bus")]
    pub(crate) fn has_tags(&self) -> bool {
        self.tags.is_some()
    }

    /// Locks the stripe that lists a key's entries, if the cache has tags. A write holds this around its claim of a shard. If
    /// it waited or woke a waiter with a shard claimed, the writers behind it would open more shards.
    #[inline]
    pub(super) fn lock_stripe(&self, hash: KeyHash) -> Option<MutexGuard<'_, Stripe>> {
        Some(self.tags.as_ref()?.lock(hash))
    }

    /// What work that is about to read the source must note, if the cache has tags.
    #[inline]
    pub(super) fn tag_mark(&self) -> Option<LogMark> {
        Some(self.tags.as_ref()?.mark())
    }

    /// The last mark at which a caller may have begun, to be given the result of a load that began with `trust`.
    pub(super) fn last_mark_for(&self, trust: Trust, tags: impl FnOnce() -> EntryTags) -> LogMark {
        let cover =
            self.tags.as_ref().zip(trust.tag_mark).filter(|(index, since)| index.mark() != *since);
        cover
            .and_then(|(index, since)| index.first_cover(since, tags().all()))
            .unwrap_or(LogMark::END_OF_TIME)
    }

    /// Returns `None` for a node that has left the index, since its tags may have been forgotten.
    pub(super) fn own_tags_of(&self, view: &View<'_>, node: NodeRef<'_>) -> Option<OwnTags> {
        let Some(stripe) = self.lock_stripe(node.hash()) else { return Some(OwnTags::NONE) };
        view.find(node.hash(), |other| other.id() == node.id())?;
        Some(stripe.own_tags_of(node.id()))
    }

    /// Removes the entries that have a tag, and returns how many of them were live.
    pub(crate) fn remove_tagged(&self, tag: Tag, cause: RemovalCause) -> usize {
        let Some(index) = &self.tags else { return 0 };
        let mut removed = 0;
        index.invalidate(tag, |next_entries| {
            let mut pending = PendingWork::new(self);
            let view = self.view(Scope::Metadata);
            for entry in next_entries() {
                while let Some(found) = view.find(entry.hash, |node| node.id() == entry) {
                    // This cause spares the load of a stale entry, which may bring other tags.
                    let is_live = found.mark() != Mark::Expired && !self.has_expired(found.node());
                    let cause = if is_live { cause } else { RemovalCause::Expired };
                    removed += usize::from(
                        self.remove_found(&view, &mut pending, found, cause) && is_live,
                    );
                }
            }
        });
        removed
    }
}

impl ShardWriter<'_, '_> {
    /// As [`ShardWriter::put`], and lists the node under its own tags and those that it has `by_function`.
    #[inline(always)]
    pub(super) fn put_with_tags(
        &mut self,
        stripe: Option<&mut Stripe>,
        state: &EntryState<'_>,
        node: OwnedNode,
        new: NewEntry,
        (meta, by_function): (&EntryMeta, &[Tag]),
        has_swept: bool,
    ) -> Result<Inserted, (OwnedNode, RetryReason)> {
        if stripe.is_none() && meta.own_tags.is_empty() {
            return self.put(state, node, new, meta, has_swept);
        }
        self.put_and_list(stripe, state, node, new, (meta, by_function), has_swept)
    }

    #[inline(never)]
    fn put_and_list(
        &mut self,
        stripe: Option<&mut Stripe>,
        state: &EntryState<'_>,
        node: OwnedNode,
        new: NewEntry,
        (meta, by_function): (&EntryMeta, &[Tag]),
        has_swept: bool,
    ) -> Result<Inserted, (OwnedNode, RetryReason)> {
        let id = node.node().id();
        let refuse = |writer: &mut Self| writer.refuse_as(state.occupant(), Inserted::TagsRefused);
        let Some((index, stripe)) = self.engine.tags.as_ref().zip(stripe) else {
            return Err((node, refuse(self)));
        };
        let is_derived = matches!(meta.kind, WriteKind::Update | WriteKind::Refresh);
        let origin = state.live().filter(|_| is_derived).map(Found::node).map(NodeRef::id);
        let own = origin
            .filter(|_| meta.own_tags.is_empty())
            .map_or(meta.own_tags, |old| stripe.own_tags_of(old));
        let tags = EntryTags::new(own, by_function);
        if own.are_too_many() || tags.all().len() > MAX_TAGS {
            return Err((node, refuse(self)));
        }
        // An invalidation that is under way may have yet to reach the value that this one was made from.
        let is_overtaken =
            meta.trust.tag_mark.is_some_and(|since| index.first_cover(since, tags.all()).is_some())
                || origin.is_some_and(|old| {
                    index.first_cover(index.mark(), stripe.tags_of(old)).is_some()
                });
        if let Some(occupant) = state.occupant().filter(|_| is_overtaken) {
            // Without its placeholder or its old value, the next attempt finds that it is superseded.
            self.remove(occupant, RemovalCause::Explicit);
            return Err((node, RetryReason::Raced));
        }
        let inserted = self.put(state, node, new, meta, has_swept)?;
        stripe.list(id, tags);
        Ok(inserted)
    }
}
