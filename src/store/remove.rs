//! Removing entries because the user says so.

use super::outbox::Outbox;
use super::{Found, Store, Turn, View};
use crate::expiry::Moment;
use crate::hash::KeyHash;
use crate::index::Cursor;
use crate::node::{EntryRef, NodeRef};
use crate::outcome::RemovalCause;
use crate::reclaim::Scope;

/// How many buckets a pass over the index takes under one guard.
const BUCKETS_PER_GUARD: usize = 32;

impl<K, V> Store<K, V> {
    /// Removes a key's live entry if `take` makes something of it, and returns that. An expired
    /// entry or a placeholder is removed unasked. `take` runs again if the entry changes meanwhile.
    pub(crate) fn remove<R>(
        &self,
        hash: KeyHash,
        cause: RemovalCause,
        is_key: impl Fn(&K) -> bool,
        mut take: impl FnMut(EntryRef<'_, K, V>) -> Option<R>,
    ) -> Option<R> {
        loop {
            // Declared first, so that a clone which is not returned is dropped with no guard held.
            let mut taken = None;
            let mut outbox = Outbox::new(self);
            let view = self.view(Scope::Key(hash));
            let spot = self.locate(&view, hash, &is_key);
            let found = spot.occupant()?;
            if spot.live().is_some() {
                taken = Some(take(view.entry(found.node()))?);
                if self.has_expired(found.node()) {
                    continue;
                }
            }
            if self.remove_found(&view, &mut outbox, found, cause) {
                return taken;
            }
        }
    }

    /// Removes an entry, whose value `outbox` then drops. Returns false if it has changed since it was
    /// found.
    #[inline]
    pub(super) fn remove_found<'s>(
        &'s self,
        view: &View<'s, K, V>,
        outbox: &mut Outbox<'s, K, V>,
        found: Found<'_, K, V>,
        cause: RemovalCause,
    ) -> bool {
        outbox.drop_immediately();
        Turn::new(view, outbox, Moment::START).remove(found, cause)
    }

    /// Removes each node that `goes` picks, and returns how many went.
    ///
    /// `same_key` finds a key again when its entry changes in the act.
    pub(super) fn remove_where(
        &self,
        scope: Scope,
        cause: RemovalCause,
        same_key: impl Fn(&View<'_, K, V>, NodeRef<'_, K, V>, NodeRef<'_, K, V>) -> bool,
        mut goes: impl FnMut(&View<'_, K, V>, NodeRef<'_, K, V>) -> bool,
    ) -> usize {
        let (mut cursor, mut removed) = (Cursor::default(), 0);
        while !cursor.is_done() {
            let mut outbox = Outbox::new(self);
            let view = self.view(scope);
            for first in view.scan_some(&mut cursor, BUCKETS_PER_GUARD) {
                let mut current = Some(first);
                while let Some(found) = current
                    && goes(&view, found.node())
                {
                    let is_expired = self.has_expired(found.node());
                    let cause = if is_expired { RemovalCause::Expired } else { cause };
                    if self.remove_found(&view, &mut outbox, found, cause) {
                        removed += 1;
                        break;
                    }
                    current = view
                        .find(found.node().hash(), |other| same_key(&view, other, found.node()));
                }
            }
        }
        removed
    }
}

fn have_one_key<K: Eq, V>(
    view: &View<'_, K, V>,
    a: NodeRef<'_, K, V>,
    b: NodeRef<'_, K, V>,
) -> bool {
    view.entry(a).key() == view.entry(b).key()
}

impl<K: Eq, V> Store<K, V> {
    pub(crate) fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        // A placeholder counts as expired, so every load in flight is superseded.
        let goes = |view: &View<'_, K, V>, node: NodeRef<'_, K, V>| {
            self.has_expired(node) || !keep(view.entry(node).key(), view.entry(node).value())
        };
        if self.remove_where(Scope::AllKeys, RemovalCause::Explicit, have_one_key, goes) > 0 {
            self.give_back();
        }
    }

    pub(crate) fn clear(&self, cause: RemovalCause) {
        self.index.forget_reservation();
        self.remove_where(Scope::AllKeys, cause, have_one_key, |_, _| true);
        self.give_back();
    }
}
