//! Removing entries because the user says so.

use super::outbox::Outbox;
use super::{Found, Store, Turn, View};
use crate::expiry::Moment;
use crate::hash::KeyHash;
use crate::index::Cursor;
use crate::node::NodeRef;
use crate::outcome::RemovalCause;

/// How many buckets a pass over the index takes under one pin.
const BUCKETS_PER_PIN: usize = 32;

impl<K, V> Store<K, V> {
    /// Removes a key's live entry if `take` makes something of it, and returns that. An expired
    /// entry or a placeholder is removed unasked. `take` runs again if the entry changes meanwhile.
    pub(crate) fn remove<R>(
        &self,
        hash: KeyHash,
        cause: RemovalCause,
        is_key: impl Fn(&K) -> bool,
        mut take: impl FnMut(NodeRef<'_, K, V>) -> Option<R>,
    ) -> Option<R> {
        loop {
            // Declared first, so that a clone which is not returned is dropped with no pin held.
            let mut taken = None;
            let mut outbox = Outbox::new(self);
            let view = self.view();
            let spot = self.locate(&view, hash, &is_key);
            let found = spot.occupant()?;
            if spot.live().is_some() {
                taken = Some(take(found.node())?);
                if self.has_expired(found.node()) {
                    continue;
                }
            }
            if self.remove_found(&view, &mut outbox, found, cause) {
                return taken;
            }
        }
    }

    /// Returns false if the entry has changed since it was found.
    #[inline]
    pub(super) fn remove_found<'s>(
        &'s self,
        view: &View<'s, K, V>,
        outbox: &mut Outbox<'s, K, V>,
        found: Found<'_, K, V>,
        cause: RemovalCause,
    ) -> bool {
        Turn::new(view, outbox, Moment::START).remove(found, cause)
    }

    /// Removes each node that `goes` picks, and returns how many went.
    ///
    /// `same_key` finds a key again when its entry changes in the act.
    pub(super) fn remove_where(
        &self,
        cause: RemovalCause,
        same_key: impl Fn(NodeRef<'_, K, V>, NodeRef<'_, K, V>) -> bool,
        mut goes: impl FnMut(NodeRef<'_, K, V>) -> bool,
    ) -> usize {
        let (mut cursor, mut removed) = (Cursor::default(), 0);
        while !cursor.is_done() {
            let mut outbox = Outbox::new(self);
            let view = self.view();
            for first in view.scan_some(&mut cursor, BUCKETS_PER_PIN) {
                let mut current = Some(first);
                while let Some(found) = current
                    && goes(found.node())
                {
                    let is_expired = self.has_expired(found.node());
                    let cause = if is_expired { RemovalCause::Expired } else { cause };
                    if self.remove_found(&view, &mut outbox, found, cause) {
                        removed += 1;
                        break;
                    }
                    current = view.find(found.node().hash(), |other| same_key(other, found.node()));
                }
            }
        }
        removed
    }
}

impl<K: Eq, V> Store<K, V> {
    pub(crate) fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        // A placeholder counts as expired, so every load in flight is superseded.
        let goes =
            |node: NodeRef<'_, K, V>| self.has_expired(node) || !keep(node.key(), node.value());
        if self.remove_where(RemovalCause::Explicit, |a, b| a.key() == b.key(), goes) > 0 {
            self.give_back();
        }
    }

    pub(crate) fn clear(&self, cause: RemovalCause) {
        self.index.forget_reservation();
        self.remove_where(cause, |a, b| a.key() == b.key(), |_| true);
        self.give_back();
    }
}
