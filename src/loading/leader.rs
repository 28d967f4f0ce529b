//! Single flight: the first caller to miss a key links a placeholder, and the others wait on it.
//!
//! A loaded value goes in only by replacing its own placeholder. A write or removal that came
//! meanwhile has displaced that, so the value is not stored, and later callers cannot find the
//! flight. A flight ends only after its placeholder has left, so whoever finds it ended looks again.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;

use super::flight::{Flight, Outcome, Waiter};
use crate::callback::contain;
use crate::expiry::Moment;
use crate::hash::KeyHash;
use crate::index::{Found, View};
use crate::node::{NodeRef, Pair, Placeholder};
use crate::options::Options;
use crate::outcome::{Inserted, RemovalCause};
use crate::reclaim::Scope;
use crate::stats::Counter;
use crate::store::pending::PendingWork;
use crate::store::read::EntryState;
use crate::store::write::Target;
use crate::store::{RawStore, Store};

/// The load that a node stands for, if it is a placeholder.
#[allow(unsafe_code)]
fn flight_of<'p, K, V>(_: &Store<K, V>, node: NodeRef<'p>) -> Option<&'p Flight<V>> {
    // SAFETY: only `LoadRole::new` makes placeholders, with the types of their store.
    unsafe { Placeholder::<K, Flight<V>>::payload_of(node) }
}

/// What a caller who has missed a key is to do.
pub(super) enum LoadRole<R: Deref<Target = Store<K, V>>, K, V> {
    /// Nothing: the value has just arrived.
    Found(V),
    Wait(Waiter<V>),
    Leader(Leader<R, K, V>),
}

/// The one caller that loads a key. If it is dropped first, a waiter becomes the leader.
pub(super) struct Leader<R: Deref<Target = Store<K, V>>, K, V> {
    store: R,
    placeholder: Placeholder<K, Flight<V>>,
    /// When the load began, if its time is to be counted.
    started: Option<Moment>,
    has_ended: bool,
}

impl<R: Deref<Target = Store<K, V>>, K, V: Clone> LoadRole<R, K, V> {
    pub(super) fn new(
        store: R,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        to_owned: impl Fn() -> K,
    ) -> Self {
        let started = store.records_stats().then(|| store.time().now());
        // Declared first, so that a placeholder which is not linked is dropped with no guard held.
        let mut unlinked = None;
        let placeholder = loop {
            let mut pending = PendingWork::new(&store);
            pending.drop_only_own_values();
            let view = store.view(Scope::Key(hash));
            match store.locate(&view, hash, &is_key) {
                EntryState::Live(found) => {
                    return Self::Found(store.entry(&view, found.node()).value().clone());
                }
                EntryState::Expired(found) => match flight_of(&store, found.node())
                    .map(Flight::join)
                {
                    Some(Some(waiter)) => return Self::Wait(waiter),
                    Some(None) => {}
                    None => {
                        _ = store.remove_found(&view, &mut pending, found, RemovalCause::Expired)
                    }
                },
                EntryState::Vacant(vacancy) => {
                    let new = || Placeholder::new(hash, to_owned(), Flight::default());
                    let (placeholder, node) = unlinked.take().unwrap_or_else(new);
                    match store.link_uncharged(&view, &mut pending, &vacancy, node) {
                        Ok(()) => break placeholder,
                        Err(node) => unlinked = Some((placeholder, node)),
                    }
                }
            }
        };
        Self::Leader(Leader { store, placeholder, started, has_ended: false })
    }
}

impl<R: Deref<Target = Store<K, V>>, K, V> Leader<R, K, V> {
    pub(super) fn key(&self) -> &K {
        self.placeholder.key()
    }

    /// Notes that this thread is running the loader, until the result is dropped.
    pub(super) fn run_here(&self) -> impl Drop + '_ {
        self.placeholder.payload().run_here()
    }

    /// Leaves this load's time uncounted, since it shares a loader with another.
    pub(super) fn untimed(mut self) -> Self {
        self.started = None;
        self
    }

    /// Stores the loaded value unless it has been superseded, and gives it to every waiter.
    pub(super) fn succeed(mut self, key: K, value: V, options: Options) -> (V, Inserted)
    where
        V: Clone,
    {
        let (shared, meta) = (value.clone(), self.store.meta_for(&key, &value, options));
        let placeholder = self.placeholder.node();
        let (store, hash) = (&*self.store, placeholder.hash());
        let is_ours = |_: &View<'_>, old: NodeRef<'_>, _: &K| old == placeholder;
        let inserted = store
            .try_put(hash, Pair { key, value }, &meta, Target::Placeholder, is_ours)
            .unwrap_or_else(|pair| {
                store.put_slow(hash, pair, meta, |view, _| {
                    find(view, placeholder).map(EntryState::Expired).ok_or(Inserted::Superseded)
                })
            });
        // The clock has just been read for the value's deadlines, unless it has none.
        let now = Some(meta.now).filter(|now| *now != Moment::START);
        self.end(Counter::Loads, now, || Outcome::Value(Arc::new(shared.clone())));
        (shared, inserted)
    }

    pub(super) fn fail(mut self, error: Arc<dyn Any + Send + Sync>) {
        remove_placeholder(&self.store, self.placeholder.node());
        self.end(Counter::LoadFailures, None, || Outcome::Failed(error));
    }

    fn end(&mut self, counter: Counter, now: Option<Moment>, outcome: impl FnOnce() -> Outcome<V>) {
        self.has_ended = true;
        if self.store.records_stats() {
            count_load(&self.store, counter, self.started, now);
        }
        self.placeholder.payload().end(outcome);
    }
}

impl<R: Deref<Target = Store<K, V>>, K, V> Drop for Leader<R, K, V> {
    #[inline]
    fn drop(&mut self) {
        if !self.has_ended {
            remove_placeholder(&self.store, self.placeholder.node());
            self.end(Counter::LoadFailures, None, || Outcome::Abandoned);
        }
    }
}

fn find<'p>(view: &'p View<'_>, placeholder: NodeRef<'_>) -> Option<Found<'p>> {
    view.find(placeholder.hash(), |node| node == placeholder)
}

fn remove_placeholder(store: &RawStore, placeholder: NodeRef<'_>) {
    let mut pending = PendingWork::new(store);
    let view = store.view(Scope::Metadata);
    if let Some(found) = find(&view, placeholder) {
        // A placeholder's mark never changes, so this fails only if it has left.
        store.remove_found(&view, &mut pending, found, RemovalCause::Explicit);
    }
}

fn count_load(store: &RawStore, counter: Counter, started: Option<Moment>, now: Option<Moment>) {
    let now = || now.or_else(|| contain(|| store.time().now()));
    let took = started.and_then(|started| Some(now()?.since(started)));
    let view = store.view(Scope::Metadata);
    store.count(&view, counter, 1);
    store.count(&view, Counter::LoadMicroseconds, took.map_or(0, |took| took.0.div_ceil(1_000)));
}
