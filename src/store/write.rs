//! The calls that store a value: `insert` in its several forms, and `compute`.

use super::outbox::Outbox;
use super::put::{Attempts, Setback};
use super::read::Spot;
use super::{Found, Offer, Store, Turn, View};
use crate::expiry::Deadline;
use crate::hash::KeyHash;
use crate::index::{Mark, Probe};
use crate::node::{NodeRef, Occasion, Pair};
use crate::outcome::{Computed, Inserted, RemovalCause};
use crate::reclaim::Scope;

/// What `compute` is to do with a key.
pub(crate) enum Change<V> {
    Keep,
    /// The entry stays pinned if it is.
    Put(V, Offer),
    Remove,
}

impl<K: Eq, V> Store<K, V> {
    /// Whether `old` is alive and weighs what is offered, with neither pinned.
    #[inline(always)]
    fn is_like_for_like(&self, old: Found<'_, K, V>, offer: &Offer) -> bool {
        let node = old.node();
        let weight = node.weight_if_simple(|deadline| deadline == Deadline::NEVER);
        old.mark() == Mark::Queued
            && !offer.terms.pinned
            && weight.or_else(|| self.weight_if_alive(node)) == Some(offer.terms.weight)
    }

    #[inline(never)]
    fn weight_if_alive(&self, node: NodeRef<'_, K, V>) -> Option<u64> {
        (!self.has_expired(node)).then(|| node.weight())
    }

    /// Stores a pair of weight 1 with no deadline. This is [`Store::insert`], compiled for those terms.
    #[inline(always)]
    pub(crate) fn insert_plain(&self, hash: KeyHash, pair: Pair<K, V>) -> Inserted {
        self.insert_common(hash, pair, &Offer::PLAIN)
            .unwrap_or_else(|pair| self.insert_any(hash, pair, &Offer::PLAIN, true))
    }

    #[inline(never)]
    pub(crate) fn insert(&self, hash: KeyHash, pair: Pair<K, V>, offer: &Offer) -> Inserted {
        self.insert_common(hash, pair, offer)
            .unwrap_or_else(|pair| self.insert_any(hash, pair, offer, true))
    }

    /// One attempt at the two common writes. It has no loop, which keeps its code short and straight.
    #[inline(always)]
    fn insert_common(
        &self,
        hash: KeyHash,
        pair: Pair<K, V>,
        offer: &Offer,
    ) -> Result<Inserted, Pair<K, V>> {
        let Offer { terms, now } = offer;
        let mut outbox = Outbox::new(self);
        let view = self.view(Scope::Key(hash));

        match view.probe(hash, |node| *view.entry(node).key() == pair.key) {
            Probe::Found(old) if self.is_like_for_like(old, offer) => {
                Turn::new(&view, &mut outbox, *now).swap(old, hash, pair, terms)
            }
            Probe::Vacant(vacancy) if !terms.pinned && self.budget.admits(terms.weight) => {
                if let Some(history) = self.steering.history(view.guard()) {
                    history.prefetch(hash);
                }
                Turn::new(&view, &mut outbox, *now)
                    .add(hash, pair, terms, |turn, node| turn.link(&vacancy, node, Mark::Queued))
            }
            _ => Err(pair),
        }
    }

    /// Stores a pair on any terms. Unless `overwrite` is set, a live entry for the key stays.
    #[inline(never)]
    pub(crate) fn insert_any(
        &self,
        hash: KeyHash,
        pair: Pair<K, V>,
        offer: &Offer,
        overwrite: bool,
    ) -> Inserted {
        self.put_over(hash, pair, offer, |view, key| {
            match self.locate(view, hash, |stored| stored == key) {
                Spot::Live(_) if !overwrite => Err(Inserted::Present),
                spot => Ok(spot),
            }
        })
    }

    /// Applies what `decide` makes of the key's value, and asks again if that changes meanwhile.
    pub(crate) fn compute(
        &self,
        hash: KeyHash,
        mut key: K,
        mut decide: impl FnMut(&K, Option<&V>) -> Change<V>,
    ) -> Computed {
        let mut attempts = Attempts::default();
        loop {
            // A value that is not stored leaves this block, to be dropped with no guard held.
            let (_unused, setback) = {
                let mut outbox = Outbox::new(self);
                let view = self.view(Scope::Key(hash));
                let spot = self.locate(&view, hash, |stored| *stored == key);
                let live = spot.live();
                let has_expired = || live.is_some_and(|found| self.has_expired(found.node()));
                match (decide(&key, live.map(|found| view.entry(found.node()).value())), live) {
                    (Change::Keep, _) => return Computed::Unchanged,
                    (Change::Remove, None) => {
                        // A load in flight must not bring the key back.
                        let cause = RemovalCause::Expired;
                        if spot
                            .occupant()
                            .is_none_or(|found| self.remove_found(&view, &mut outbox, found, cause))
                        {
                            return Computed::Unchanged;
                        }
                        continue;
                    }
                    (Change::Remove, Some(found)) => {
                        if !has_expired()
                            && self.remove_found(&view, &mut outbox, found, RemovalCause::Explicit)
                        {
                            return Computed::Removed;
                        }
                        continue;
                    }
                    (Change::Put(value, _), _) if has_expired() => (value, Setback::Raced),
                    (Change::Put(value, Offer { mut terms, now }), _) => {
                        terms.pinned = live.is_some_and(|found| found.mark().is_pinned());
                        let mut turn = Turn::new(&view, &mut outbox, now);
                        match turn.put(&spot, hash, Pair { key, value }, &terms, &attempts) {
                            Ok(inserted) => return Computed::Inserted(inserted),
                            Err((pair, setback)) => {
                                key = pair.key;
                                (pair.value, setback)
                            }
                        }
                    }
                }
            };
            if let Some(refusal) = attempts.after(setback, self) {
                return Computed::Inserted(refusal);
            }
        }
    }
}

impl<K, V> Store<K, V> {
    /// Puts a pair in the spot that `find` finds, unless it gives a reason not to.
    pub(super) fn put_over(
        &self,
        hash: KeyHash,
        mut pair: Pair<K, V>,
        offer: &Offer,
        find: impl for<'p> Fn(&'p View<'_, K, V>, &K) -> Result<Spot<'p, K, V>, Inserted>,
    ) -> Inserted {
        let mut attempts = Attempts::default();
        loop {
            let setback;
            (pair, setback) = {
                let mut outbox = Outbox::new(self);
                let view = self.view(Scope::Key(hash));
                let spot = match find(&view, &pair.key) {
                    Ok(spot) => spot,
                    Err(refusal) => return refusal,
                };
                let mut terms = offer.terms;
                if let (Occasion::Refresh, Some(old)) = (terms.occasion, spot.live()) {
                    terms.pinned = old.mark().is_pinned();
                }
                match Turn::new(&view, &mut outbox, offer.now)
                    .put(&spot, hash, pair, &terms, &attempts)
                {
                    Ok(inserted) => return inserted,
                    Err(handed_back) => handed_back,
                }
            };
            if let Some(refusal) = attempts.after(setback, self) {
                return refusal;
            }
        }
    }
}
