//! The first stage of a write: working out a value's terms, finding its key's place, and making its node.
//!
//! A write that meets nothing unusual takes a fast path in `fast.rs`. Every other write goes to [`Engine::put_slow`].

#![allow(unsafe_code)]

use super::commit::{NewEntry, RetryReason, ShardWriter};
use super::index::{Found, View};
use super::lookup::Purpose;
use super::node::{
    EntryMeta, NodeInit, NodeRef, Overrides, OwnedNode, Pair, Pinning, RefreshMeta, Shape, Terms,
    WriteKind,
};
use super::pending::PendingWork;
use super::policy::MAX_USES;
use super::read::EntryState;
use super::reclaim::Scope;
use super::settings::OwnCosts;
use super::shard::ShardState;
use super::state::Rules;
use super::wheel::TimerId;
use super::{Engine, RawEngine};
use crate::options::{KeepDeadline, Options, Temperature};
use crate::outcome::Inserted;
use crate::sys::hash::KeyHash;
use crate::sys::sync::Relaxed;
use crate::sys::time::{Deadline, Moment, Span};
use crate::tags::Tag;

/// What an insert does about a live value of its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum InsertMode {
    Overwrite,
    IfAbsent,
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
        let terms = self.terms_for(&key, &value, options, None);
        let is_usual = self.is_usual(options);
        self.insert_on(terms, is_usual, hash, Pair { key, value }, || options, mode)
    }

    /// As [`Engine::insert`] with no options, for a cache that [is simple](RawEngine::is_simple). This compiles the same
    /// code again, with most of the terms constant.
    #[inline(always)]
    pub(crate) fn insert_simply(&self, hash: KeyHash, key: K, value: V) -> Inserted {
        let pair = Pair { key, value };
        self.insert_on(self.simple_terms(), true, hash, pair, Options::new, InsertMode::Overwrite)
    }

    /// The options are a function, so that the fast path does not build them.
    #[inline(always)]
    fn insert_on(
        &self,
        terms: Terms,
        is_usual: bool,
        hash: KeyHash,
        mut pair: Pair<K, V>,
        options: impl FnOnce() -> Options,
        mode: InsertMode,
    ) -> Inserted {
        if is_usual {
            // Without snapshots, only a cache that reads ahead needs this, and its writes are never usual.
            if cfg!(feature = "serde") {
                self.restores.supersede(hash);
            }
            match self.try_insert(hash, pair, terms, mode) {
                Ok(inserted) => return inserted,
                Err(handed_back) => pair = handed_back,
            }
        }
        crate::sys::memory::rarely();
        self.insert_slow(hash, pair, self.meta_from(terms, options()), mode)
    }

    #[inline(never)]
    fn insert_slow(
        &self,
        hash: KeyHash,
        pair: Pair<K, V>,
        meta: EntryMeta,
        mode: InsertMode,
    ) -> Inserted {
        self.restores.supersede(hash);
        let purpose = match mode {
            InsertMode::Overwrite => Purpose::Place,
            InsertMode::IfAbsent => Purpose::of_lookup(meta.temperature),
        };
        self.put_slow(hash, pair, meta, &|view, key| match self.locate(
            view,
            hash,
            purpose,
            |stored| stored == key,
        ) {
            EntryState::Live(_) if mode == InsertMode::IfAbsent => Err(Inserted::Present),
            state => Ok(state),
        })
    }
}

impl<K, V> Engine<K, V> {
    /// The weight and deadlines of a value that is stored now. `now` is the precise time, if the caller has just read
    /// that. This runs user code.
    #[inline(always)]
    pub(super) fn terms_for(
        &self,
        key: &K,
        value: &V,
        options: Options,
        now: Option<Moment>,
    ) -> Terms {
        let weight = match (options.weight, &self.weigher) {
            (Some(weight), _) => weight.max(1),
            (None, Some(weigher)) => weigher(key, value, OwnCosts::of(options)).max(1),
            (None, None) => 1,
        };
        let overrides =
            Overrides { weight: options.weight.is_some(), ttl: options.own_ttl().is_some() };
        let mut terms = Terms { weight, overrides, ..Terms::PLAIN };
        let ttl = match options.ttl {
            Some(ttl) => {
                self.note_deadline();
                Span::new(Some(ttl))
            }
            None if !self.is_timed.load(Relaxed) => return terms,
            None => self.ttl_by_rules(key, value).unwrap_or(Span::FOREVER),
        };
        terms.cut = self.ttl_jitter.draw();
        let ttl = terms.cut.shorten(ttl);
        terms.now = match now {
            Some(now) => now,
            None => {
                let refresh_after =
                    self.refresh.as_ref().map_or(Span::FOREVER, |it| it.time.age(ttl));
                self.time.start_of(ttl.min(self.time_to_idle).min(refresh_after))
            }
        };
        terms.expires_at = terms.now.plus(ttl);
        terms.idle_at = terms.now.plus(self.time_to_idle);
        terms
    }

    /// All that a value is stored with, if that happens now. This runs user code.
    pub(super) fn meta_for(&self, key: &K, value: &V, options: Options) -> EntryMeta {
        self.meta_from(self.terms_for(key, value, options, None), options)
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
    pub(crate) fn ttl_by_rules(&self, key: &K, value: &V) -> Option<Span> {
        match self.expiry.as_ref().and_then(|expiry| expiry(key, value)) {
            Some(ttl) => Some(Span::new(Some(ttl))),
            None => Some(self.time_to_live()).filter(|ttl| *ttl != Span::FOREVER),
        }
    }

    /// Makes a node that takes over the place in the order of eviction of `replaced`, if there is one.
    #[inline(always)]
    pub(super) fn new_node(
        &self,
        shard: &mut ShardState,
        hash: KeyHash,
        replaced: Option<Found<'_>>,
        pair: Pair<K, V>,
        terms: Terms,
        meta: Option<&EntryMeta>,
    ) -> (OwnedNode, NewEntry) {
        let init = self.node_init(shard, hash, replaced, terms, meta);
        // SAFETY: the shard is this engine's, so its memory is of this type.
        let node = unsafe { shard.garbage.allocate(init.shape).fill(init, terms, meta, pair) };
        (node, NewEntry::new(init, terms, meta))
    }

    /// Makes the node of a cached absence.
    pub(super) fn new_absence(
        &self,
        hash: KeyHash,
        key: K,
        meta: &EntryMeta,
    ) -> (OwnedNode, NewEntry) {
        let mut shard = self.shards.claim();
        let init = self.node_init(&mut shard, hash, None, meta.terms(), Some(meta));
        // SAFETY: the shard is this engine's, so its memory is of this type.
        let node =
            unsafe { shard.garbage.allocate(Shape::Absence).fill_absence::<K, V>(init, meta, key) };
        (node, NewEntry::new(init, meta.terms(), Some(meta)))
    }

    /// Takes apart a node from [`Engine::new_node`] that could not be linked.
    #[cold]
    pub(super) fn take_pair(node: OwnedNode) -> Pair<K, V> {
        // SAFETY: `new_node` filled it with these types, and the index hands back only what it never shared.
        unsafe { node.into_pair() }
    }

    /// The general case of a write, which retries until the pair is stored or refused. `find` returns the key's place,
    /// or the result with which to refuse the write.
    #[inline(never)]
    pub(super) fn put_slow(
        &self,
        hash: KeyHash,
        mut pair: Pair<K, V>,
        meta: EntryMeta,
        find: &dyn for<'p> Fn(&'p View<'_>, &K) -> Result<EntryState<'p>, Inserted>,
    ) -> Inserted {
        let tags = self.tags_by_function(&pair.key, &pair.value);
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
                match self.attempt_put(
                    (&view, &mut pending),
                    hash,
                    &state,
                    pair,
                    (meta, &tags),
                    has_swept,
                ) {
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
    pub(super) fn attempt_put<'s>(
        &self,
        (view, pending): (&View<'s>, &mut PendingWork<'s>),
        hash: KeyHash,
        state: &EntryState<'_>,
        pair: Pair<K, V>,
        (mut meta, tags): (EntryMeta, &[Tag]),
        has_swept: bool,
    ) -> Result<Inserted, (Pair<K, V>, RetryReason)> {
        let mut stripe = self.lock_stripe(hash);
        let mut writer = ShardWriter::new(view, pending, meta.now);
        let old = state.live().map(Found::node);
        let mut kept = None;
        if let Some(old) = old {
            self.inherit_weight(old, &mut meta);
            kept = self.inherit_deadline(old, &mut meta);
        }
        let (node, entry) =
            self.new_node(&mut writer.shard, hash, state.live(), pair, meta.terms(), Some(&meta));
        let address = node.node().address();
        let put = writer.put_with_tags(
            stripe.as_deref_mut(),
            state,
            node,
            entry,
            (&meta, tags),
            has_swept,
        );
        let inserted = put.map_err(|(node, reason)| (Self::take_pair(node), reason))?;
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

impl RawEngine {
    /// Whether the only rule for new entries is a time to live, if that.
    #[inline]
    pub(crate) fn is_simple(&self) -> bool {
        self.rules == Rules::Simple
    }

    /// What [`Engine::terms_for`] would return in a simple cache, with no options.
    #[inline(always)]
    pub(super) fn simple_terms(&self) -> Terms {
        if !self.is_timed.load(Relaxed) {
            return Terms::PLAIN;
        }
        let ttl = self.time_to_live();
        let now = self.time.start_of(ttl);
        Terms { expires_at: now.plus(ttl), now, ..Terms::PLAIN }
    }

    /// Whether a write may take a fast path: its terms say all there is to say of it.
    #[inline(always)]
    pub(super) fn is_usual(&self, options: Options) -> bool {
        self.rules != Rules::Special
            && !options.pinned
            && options.tags.is_empty()
            && options.temperature == Temperature::Ordinary
            && matches!(options.keeps_deadline, None | Some(KeepDeadline::Never))
    }

    /// Chooses a new node's shape, stamp, use count and timer number. A node that replaces a live entry inherits its stamp and
    /// use count, so the old entry's ticket now refers to the new node.
    #[inline(always)]
    pub(super) fn node_init(
        &self,
        shard: &mut ShardState,
        hash: KeyHash,
        replaced: Option<Found<'_>>,
        terms: Terms,
        meta: Option<&EntryMeta>,
    ) -> NodeInit {
        let shape = match meta {
            Some(meta) => meta.shape(),
            None => terms.shape(),
        };
        let kind = meta.map_or(WriteKind::Write, |meta| meta.kind);
        let is_cold = meta.is_some_and(|meta| meta.temperature == Temperature::Cold);
        let (stamp, uses) = match (replaced.map(|old| old.node().stamp_and_uses()), kind) {
            (Some((stamp, uses)), WriteKind::Write | WriteKind::Update) if !is_cold => {
                (stamp, uses + 1)
            }
            (Some(inherited), _) => inherited,
            (None, WriteKind::Restore { uses }) => (shard.next_stamp(), uses),
            (None, _) => (shard.next_stamp(), 0),
        };
        let is_pinned = |meta: &EntryMeta| {
            meta.is_pinned_after(replaced.is_some_and(|old| old.mark().is_pinned()))
        };
        // A refresh knows its entry by the number of its first timer. A write that pins block must find the expired ones
        // with no walk.
        let needs_timer = meta.is_some_and(|meta| {
            meta.refresh.is_some() || (is_pinned(meta) && terms.deadline() != Deadline::NEVER)
        }) || (shape != Shape::Plain
            && self.horizon.is_near(terms.deadline(), terms.now));
        let timer = if needs_timer { shard.next_timer() } else { TimerId::NONE };
        NodeInit { shape, hash, stamp, uses: uses.min(MAX_USES), timer }
    }

    /// Adds to `terms` what only the general path of a write deals with. This may read the clock.
    #[inline(always)]
    pub(super) fn meta_from(&self, terms: Terms, options: Options) -> EntryMeta {
        let mut meta = self.trusted_meta_from(terms, options);
        meta.begun_with(self.trust_in_bus());
        meta
    }

    /// As [`RawEngine::meta_from`], whether or not the value may miss an invalidation.
    #[inline(always)]
    pub(super) fn trusted_meta_from(&self, terms: Terms, options: Options) -> EntryMeta {
        let Terms { weight, expires_at, idle_at, overrides, now, cut } = terms;
        EntryMeta {
            weight,
            expires_at,
            idle_at,
            overrides,
            now,
            pinning: if options.pinned { Pinning::Pinned } else { Pinning::Unpinned },
            temperature: options.temperature,
            keeps_deadline: options.keeps_deadline.unwrap_or(KeepDeadline::Never),
            stale_window: self.loads.stale_window,
            own_tags: options.tags,
            // Tags list a node by its address, and `set_ttl` would replace a plain one.
            least_shape: if self.tags.is_some() { Shape::Timed } else { Shape::Plain },
            refresh: self.refresh.as_ref().map(|refresh| RefreshMeta {
                due: refresh.time.due(now, expires_at, cut),
                min_hits: refresh.min_hits,
                own_ttl: options.own_ttl().map(|ttl| Span::new(Some(ttl))),
                origin: None,
            }),
            ..EntryMeta::PLAIN
        }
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
                *has_swept = self.expire_a_batch();
            }
            RetryReason::Refused(refusal) => return Some(refusal),
        }
        None
    }
}
