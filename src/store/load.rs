//! Single flight: the first caller to miss a key links a placeholder, and the others wait on it.
//!
//! A loaded value goes in only by replacing its own placeholder. A write or removal that came
//! meanwhile has displaced that, so the value is not stored, and later callers cannot find the
//! flight. A flight ends only after its placeholder has left, so whoever finds it ended looks again.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;

use super::outbox::Outbox;
use super::read::Spot;
use super::{Found, Offer, Store, Turn, View};
use crate::callback::contain;
use crate::expiry::Moment;
use crate::flight::{Outcome, Waiter};
use crate::hash::KeyHash;
use crate::index::Mark;
use crate::node::{Pair, Placeholder};
use crate::options::Options;
use crate::outcome::{Inserted, RemovalCause};
use crate::reclaim::Scope;
use crate::stats::Event;
use crate::sync::Relaxed;

/// What a caller who has missed a key is to do.
pub(crate) enum Begun<R: Deref<Target = Store<K, V>>, K, V> {
    /// Nothing: the value has just arrived.
    Found(V),
    Wait(Waiter<V>),
    Lead(Lead<R, K, V>),
}

/// The duty to load a key. Dropping it passes that to a waiter.
pub(crate) struct Lead<R: Deref<Target = Store<K, V>>, K, V> {
    store: R,
    placeholder: Placeholder<K, V>,
    /// When the load began, if its time is to be counted.
    started: Option<Moment>,
    has_ended: bool,
}

impl<R: Deref<Target = Store<K, V>>, K, V: Clone> Begun<R, K, V> {
    #[inline(always)]
    pub(crate) fn new(
        store: R,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        to_owned: impl Fn() -> K,
    ) -> Self {
        let started = store.counters.as_ref().map(|_| store.time.now());
        // Declared first, so that a placeholder which is not linked is dropped with no guard held.
        let mut unlinked = None;
        let placeholder = loop {
            let mut outbox = Outbox::new(&*store);
            let view = store.view(Scope::Key(hash));
            match store.locate(&view, hash, &is_key) {
                Spot::Live(found) => return Self::Found(view.entry(found.node()).value().clone()),
                Spot::Lapsed(found) => match found.node().flight().map(|flight| flight.join()) {
                    Some(Some(waiter)) => return Self::Wait(waiter),
                    Some(None) => {}
                    None => {
                        outbox.drop_only_own_values();
                        _ = store.remove_found(&view, &mut outbox, found, RemovalCause::Expired)
                    }
                },
                Spot::Vacant(vacancy) => {
                    let (placeholder, node) =
                        unlinked.take().unwrap_or_else(|| Placeholder::new(hash, to_owned()));
                    match view.insert(&vacancy, node, Mark::Lapsed) {
                        Ok(linked) => {
                            store.uncharged.own().fetch_add(1, Relaxed);
                            if store.tend_table(&view, linked) {
                                outbox.call_sweeper();
                            }
                            break placeholder;
                        }
                        Err(node) => unlinked = Some((placeholder, node)),
                    }
                }
            }
        };
        Self::Lead(Lead { store, placeholder, started, has_ended: false })
    }
}

impl<R: Deref<Target = Store<K, V>>, K, V> Lead<R, K, V> {
    pub(crate) fn key(&self) -> &K {
        self.placeholder.key()
    }

    /// Notes that this thread is running the loader, until the result is dropped.
    pub(crate) fn run_here(&self) -> impl Drop + '_ {
        self.placeholder.flight().run_here()
    }

    /// Leaves this load's time uncounted, since it shares a loader with another.
    pub(crate) fn untimed(mut self) -> Self {
        self.started = None;
        self
    }

    /// Stores the loaded value unless it has been superseded, and gives it to every waiter.
    #[inline(always)]
    pub(crate) fn succeed(mut self, key: K, value: V, options: Options) -> (V, Inserted)
    where
        V: Clone,
    {
        let (shared, offer) = (value.clone(), self.store.offer(&key, &value, options));
        let inserted = self.store.fill(&self.placeholder, Pair { key, value }, &offer);
        self.end(Event::Load, || Outcome::Value(Arc::new(shared.clone())));
        (shared, inserted)
    }

    pub(crate) fn fail(mut self, error: Arc<dyn Any + Send + Sync>) {
        self.store.withdraw(&self.placeholder);
        self.end(Event::LoadFailure, || Outcome::Failed(error));
    }

    #[inline]
    fn end(&mut self, event: Event, outcome: impl FnOnce() -> Outcome<V>) {
        self.has_ended = true;
        self.store.uncharged.own().fetch_sub(1, Relaxed);
        if let Some(counters) = &self.store.counters {
            counters.add(event, 1);
            let took =
                self.started.and_then(|started| contain(|| self.store.time.now().since(started)));
            counters.add(Event::LoadMicrosecond, took.map_or(0, |took| took.0.div_ceil(1_000)));
        }
        self.placeholder.flight().end(outcome);
    }
}

impl<R: Deref<Target = Store<K, V>>, K, V> Drop for Lead<R, K, V> {
    #[inline]
    fn drop(&mut self) {
        if !self.has_ended {
            self.store.withdraw(&self.placeholder);
            self.end(Event::LoadFailure, || Outcome::Abandoned);
        }
    }
}

#[inline(always)]
fn find<'p, K, V>(
    view: &'p View<'_, K, V>,
    placeholder: &Placeholder<K, V>,
) -> Option<Found<'p, K, V>> {
    view.find(placeholder.hash(), |node| placeholder.is(node))
}

impl<K, V> Store<K, V> {
    /// Puts a pair in the place of `placeholder`, if that is still there.
    #[inline(always)]
    fn fill(
        &self,
        placeholder: &Placeholder<K, V>,
        mut pair: Pair<K, V>,
        offer: &Offer,
    ) -> Inserted {
        let (hash, terms) = (placeholder.hash(), &offer.terms);
        if terms.pinned || !self.budget.admits(terms.weight) {
            return self.fill_on_any_terms(placeholder, pair, offer);
        }
        // A pair that is not stored leaves this block, to be dropped with no guard held.
        pair = {
            let mut outbox = Outbox::new(self);
            let view = self.view(Scope::Metadata);
            match find(&view, placeholder) {
                None => pair,
                Some(found) => {
                    let mut turn = Turn::new(&view, &mut outbox, offer.now);
                    match turn.add(hash, pair, terms, |turn, node| {
                        turn.displace(found, node, Mark::Queued)
                    }) {
                        Ok(inserted) => return inserted,
                        Err(pair) => pair,
                    }
                }
            }
        };
        drop(pair);
        Inserted::Superseded
    }

    #[cold]
    #[inline(never)]
    fn fill_on_any_terms(
        &self,
        placeholder: &Placeholder<K, V>,
        pair: Pair<K, V>,
        offer: &Offer,
    ) -> Inserted {
        self.put_over(placeholder.hash(), pair, offer, |view, _| {
            find(view, placeholder).map(Spot::Lapsed).ok_or(Inserted::Superseded)
        })
    }

    #[inline(never)]
    fn withdraw(&self, placeholder: &Placeholder<K, V>) {
        let mut outbox = Outbox::new(self);
        let view = self.view(Scope::Metadata);
        if let Some(found) = find(&view, placeholder) {
            // A placeholder's mark never changes, so this fails only if it has left.
            self.remove_found(&view, &mut outbox, found, RemovalCause::Explicit);
        }
    }
}
