//! Storing a value.

#![allow(unsafe_code)]

use super::pending::PendingWork;
use super::read::EntryState;
use super::writer::{NewNode, Place, RetryReason, ShardWriter};
use super::{Engine, RawEngine};
use crate::engine::index::{FirstMatch, Found, Mark, View};
use crate::engine::node::{
    EntryMeta, NodeRef, Overrides, OwnedNode, Pair, Pinning, RefreshMeta, WriteKind,
};
use crate::engine::reclaim::Scope;
use crate::options::{KeepDeadline, Options};
use crate::outcome::Inserted;
use crate::sys::hash::KeyHash;
use crate::sys::sync::Relaxed;
use crate::sys::time::{Jitter, Span};

/// What an insert does about a live value of its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum InsertMode {
    Overwrite,
    IfAbsent,
}

/// What a new value may take the place of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    EntryOrVacancy,
    Placeholder,
}

impl<K, V> Engine<K, V> {
    /// The weight and deadlines of a value that is stored now. This runs user code.
    #[inline(always)]
    pub(super) fn meta_for(&self, key: &K, value: &V, options: Options) -> EntryMeta {
        let mut meta = self.trusted_meta_for(key, value, options);
        meta.begun_with(self.trust());
        meta
    }

    /// As [`Engine::meta_for`], whether or not the value may miss an invalidation.
    #[inline(always)]
    pub(super) fn trusted_meta_for(&self, key: &K, value: &V, options: Options) -> EntryMeta {
        let weight = options.weight.or_else(|| Some(self.weigher.as_ref()?(key, value)));
        let pinning = if options.pinned { Pinning::Pinned } else { Pinning::Unpinned };
        let mut meta =
            EntryMeta { weight: weight.unwrap_or(1).max(1), pinning, ..EntryMeta::PLAIN };
        meta.keeps_deadline = options.keeps_deadline.unwrap_or(KeepDeadline::Never);
        meta.overrides = Overrides { weight: options.weight.is_some(), ttl: options.ttl.is_some() };
        if options.ttl.is_some() || self.is_timed.load(Relaxed) {
            let own_ttl = options.ttl.map(|ttl| Span::new(Some(ttl)));
            let mut ttl =
                own_ttl.or_else(|| self.ttl_by_rules(key, value)).unwrap_or(Span::FOREVER);
            let mut refresh_after =
                self.refresh.as_ref().map_or(Span::FOREVER, |refresh| refresh.after);
            if self.ttl_jitter != Jitter::NONE {
                (ttl, refresh_after) = self.jittered(ttl, refresh_after);
            }
            meta.now = self.now_for_deadline();
            meta.expires_at = meta.now.plus(ttl);
            meta.idle_at = meta.now.plus(self.time_to_idle);
            meta.stale_window = self.loads.stale_window;
            meta.refresh = self.refresh.as_ref().map(|refresh| RefreshMeta {
                due: meta.now.plus(refresh_after),
                min_hits: refresh.min_hits,
                own_ttl,
                origin: None,
            });
        }
        meta
    }

    /// As [`Engine::meta_for`], for a value that was worked out from the one that it replaces. It keeps that one's pin,
    /// and whatever deadline and weight that one had for itself.
    pub(super) fn meta_for_update(&self, key: &K, value: &V, options: Options) -> EntryMeta {
        let has_rule = self.expiry.is_some() || self.time_to_live() != Span::FOREVER;
        let by_default = match options.ttl {
            Some(_) => KeepDeadline::Never,
            None if has_rule => KeepDeadline::IfOwn,
            None => KeepDeadline::Always,
        };
        EntryMeta {
            keeps_deadline: options.keeps_deadline.unwrap_or(by_default),
            kind: WriteKind::Update,
            ..self.meta_for(key, value, options).keeping_pin()
        }
    }

    /// The time to live that the cache's rules give a value, before jitter, unless none applies. This runs user code.
    #[inline(always)]
    pub(super) fn ttl_by_rules(&self, key: &K, value: &V) -> Option<Span> {
        match self.expiry.as_ref().and_then(|expiry| expiry(key, value)) {
            Some(ttl) => Some(Span::new(Some(ttl))),
            None => Some(self.time_to_live()).filter(|ttl| *ttl != Span::FOREVER),
        }
    }

    /// Makes a node that takes over the place in the order of eviction of `replaced`, if there is one.
    #[inline(always)]
    pub(super) fn new_node(
        &self,
        writer: &mut ShardWriter<'_, '_>,
        hash: KeyHash,
        replaced: Option<Found<'_>>,
        pair: Pair<K, V>,
        meta: &EntryMeta,
    ) -> NewNode {
        let init = writer.node_init(hash, replaced, meta);
        // SAFETY: the shard is this engine's, so its memory is of this type.
        let node = unsafe { writer.shard.garbage.allocate(meta.shape()).fill(init, meta, pair) };
        NewNode { node, init }
    }

    /// Takes apart a node from [`Engine::new_node`] that could not be linked.
    #[cold]
    pub(super) fn take_pair(&self, node: OwnedNode) -> Pair<K, V> {
        // SAFETY: `new_node` filled it with these types, and the index hands back only what it never shared.
        unsafe { node.into_pair() }
    }

    /// The fast path of a write, for when the bucket's first tag match is this key or the key is plainly absent,
    /// nothing is pinned, and no deadline is inherited. In any other case it returns the pair, and the caller goes on
    /// to [`Engine::put_slow`].
    ///
    /// It replaces a node only if that is of the `target` kind and `is_target` accepts it. The function has no loop and
    /// passes the search's result to no call, so the compiler keeps that result in registers.
    #[inline(always)]
    pub(super) fn try_put(
        &self,
        hash: KeyHash,
        pair: Pair<K, V>,
        meta: &EntryMeta,
        target: Target,
        is_target: impl FnOnce(&View<'_>, NodeRef<'_>, &K) -> bool,
    ) -> Result<Inserted, Pair<K, V>> {
        if meta.pinning == Pinning::Pinned
            || meta.keeps_deadline != KeepDeadline::Never
            || !self.budget.admits_freely(meta.weight)
        {
            return Err(pair);
        }
        let mut pending = PendingWork::new(self);
        let view = self.view(Scope::Key(hash));
        // A new key is also looked up in the history of evicted keys. Prefetching that now overlaps its cache miss with
        // the bucket's.
        if let Some(history) = self.adaptive.history(view.guard()) {
            history.prefetch(hash);
        }
        let mark = if target == Target::Placeholder { Mark::Expired } else { Mark::Queued };
        let linked = match view.first_match_for_write(hash) {
            FirstMatch::Found(old)
                if old.mark() == mark && is_target(&view, old.node(), &pair.key) =>
            {
                let replaced = (target == Target::EntryOrVacancy).then_some(old);
                let mut writer = ShardWriter::new(&view, &mut pending, meta.now);
                let node = self.new_node(&mut writer, hash, replaced, pair, meta);
                writer.link_and_charge(Place::Occupied(old), node, meta, None)
            }
            FirstMatch::Absent(vacancy) if target == Target::EntryOrVacancy => {
                let mut writer = ShardWriter::new(&view, &mut pending, meta.now);
                let node = self.new_node(&mut writer, hash, None, pair, meta);
                writer.link_and_charge(Place::Vacant(&vacancy), node, meta, None)
            }
            _ => return Err(pair),
        };
        linked.map_err(|node| self.take_pair(node))
    }

    /// The general case of a write, which retries until the pair is stored or refused. `find` returns the key's place,
    /// or the result with which to refuse the write.
    #[inline(never)]
    pub(super) fn put_slow(
        &self,
        hash: KeyHash,
        mut pair: Pair<K, V>,
        meta: EntryMeta,
        find: impl for<'p> Fn(&'p View<'_>, &K) -> Result<EntryState<'p>, Inserted>,
    ) -> Inserted {
        let mut has_swept = false;
        loop {
            let reason;
            // A pair that is not stored leaves this block, to be dropped with no guard held.
            (pair, reason) = {
                let mut pending = PendingWork::new(self);
                let view = self.view(Scope::Key(hash));
                let state = match find(&view, &pair.key) {
                    Ok(state) => state,
                    Err(refusal) => return refusal,
                };
                let writer = ShardWriter::new(&view, &mut pending, meta.now);
                match self.attempt_put(writer, hash, &state, pair, meta, has_swept) {
                    Ok(inserted) => return inserted,
                    Err(handed_back) => handed_back,
                }
            };
            if let Some(refusal) = self.prepare_retry(reason, &mut has_swept) {
                return refusal;
            }
        }
    }

    /// Makes one attempt to store a pair in the place that `state` describes. See [`ShardWriter::put`].
    pub(super) fn attempt_put(
        &self,
        mut writer: ShardWriter<'_, '_>,
        hash: KeyHash,
        state: &EntryState<'_>,
        pair: Pair<K, V>,
        mut meta: EntryMeta,
        has_swept: bool,
    ) -> Result<Inserted, (Pair<K, V>, RetryReason)> {
        let old = state.live().map(Found::node);
        let mut kept = None;
        if let Some(old) = old {
            self.inherit_weight(old, &mut meta);
            kept = self.inherit_deadline(old, &mut meta);
        }
        let new = self.new_node(&mut writer, hash, state.live(), pair, &meta);
        let address = new.node.node().address();
        let put = writer.put(state, new, &meta, has_swept);
        let inserted = put.map_err(|(node, reason)| (self.take_pair(node), reason))?;
        if let Some(old) = old {
            writer.forward_deadline(old, address, meta.keeps_deadline, kept);
        }
        Ok(inserted)
    }

    /// Gives an updated or refreshed value the weight of the one that it replaces, unless the call or a weigher has given another.
    fn inherit_weight(&self, old: NodeRef<'_>, meta: &mut EntryMeta) {
        if matches!(meta.kind, WriteKind::Update | WriteKind::Refresh)
            && !meta.overrides.weight
            && !self.has_weigher()
        {
            meta.weight = old.weight();
            meta.overrides.weight = old.overrides().weight;
        }
    }
}

impl<K: Eq, V> Engine<K, V> {
    /// Stores a value, and evicts others until it fits.
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        hash: KeyHash,
        key: K,
        value: V,
        options: Options,
        mode: InsertMode,
    ) -> Inserted {
        let meta = self.meta_for(&key, &value, options);
        self.insert_with_meta(hash, Pair { key, value }, meta, mode == InsertMode::Overwrite)
    }

    /// As [`Engine::insert`], for a cache that [is plain](Engine::is_plain).
    #[inline(always)]
    pub(crate) fn insert_plain(&self, hash: KeyHash, key: K, value: V) -> Inserted {
        self.insert_with_meta(hash, Pair { key, value }, EntryMeta::PLAIN, true)
    }

    /// Whether a value with no options has weight 1 and no deadline.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.weigher.is_none() && !self.is_timed.load(Relaxed)
    }

    /// As [`Engine::insert`], with the weight and deadlines worked out.
    #[inline(always)]
    pub(super) fn insert_with_meta(
        &self,
        hash: KeyHash,
        pair: Pair<K, V>,
        meta: EntryMeta,
        overwrite: bool,
    ) -> Inserted {
        self.restores.supersede(hash);
        let is_live_entry = move |view: &View<'_>, old: NodeRef<'_>, key: &K| {
            overwrite && self.entry(view, old).key() == key && !self.has_expired(old)
        };
        self.try_put(hash, pair, &meta, Target::EntryOrVacancy, is_live_entry).unwrap_or_else(
            |pair| {
                self.put_slow(hash, pair, meta, |view, key| {
                    match self.locate(view, hash, |stored| stored == key) {
                        EntryState::Live(_) if !overwrite => Err(Inserted::Present),
                        state => Ok(state),
                    }
                })
            },
        )
    }
}

impl RawEngine {
    /// Shortens both spans by the same random fraction, so that a refresh still comes before the expiry.
    #[inline(never)]
    fn jittered(&self, ttl: Span, refresh_after: Span) -> (Span, Span) {
        let shorten = self.ttl_jitter.draw();
        (shorten(ttl), shorten(refresh_after))
    }

    /// Handles a failed attempt to write. Returns the write's final result, or `None` if it should try again.
    #[cold]
    pub(super) fn prepare_retry(
        &self,
        reason: RetryReason,
        has_swept: &mut bool,
    ) -> Option<Inserted> {
        match reason {
            RetryReason::Raced => {}
            RetryReason::BlockedByPins => {
                // An expired entry counts as pinned until it is removed, so removing those may make room.
                self.remove_expired();
                *has_swept = true;
            }
            RetryReason::Refused(refusal) => return Some(refusal),
        }
        None
    }
}
