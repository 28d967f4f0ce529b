//! Storing a value, and changing the terms of one that is stored.

use super::budget::Load;
use super::outbox::Outbox;
use super::read::Spot;
use super::{Found, Offer, Store, Turn, View};
use crate::expiry::{Deadline, Moment, Span, Timer};
use crate::hash::KeyHash;
use crate::index::{Linked, Mark, Probe, Vacancy};
use crate::node::{Identity, Node, Pair, Terms, Ticket};
use crate::outcome::{Computed, Inserted, RemovalCause};
use crate::policy::{MAX_USES, Queue};
use crate::sync::sized;

/// How many buckets each insert of a new key moves while the table is resizing.
const RESIZE_STEP: usize = sized(4, 1);
/// How many steps of its shard's wheel a write takes when timers are due.
const EXPIRY_STEPS: usize = 8;

/// What `compute` is to do with a key.
pub(crate) enum Change<V> {
    Keep,
    /// The entry stays pinned if it is.
    Put(V, Offer),
    Remove,
}

/// Why a pair was handed back.
#[derive(Clone, Copy)]
enum Setback {
    /// The key's entry has changed since the search.
    Raced,
    /// Pinned entries leave it no room.
    Crowded,
    Refused(Inserted),
}

#[cold]
fn unlinked_pair<K, V>(node: Node<K, V>) -> Pair<K, V> {
    node.into_parts().0
}

/// Whether a value on `terms` weighs what `old` does, with neither pinned.
#[inline(always)]
fn is_like_for_like<K, V>(old: Found<'_, K, V>, terms: &Terms) -> bool {
    old.mark() == Mark::Queued && !terms.pinned && old.node().weight() == terms.weight
}

/// One write's attempts to store a value.
#[derive(Default)]
struct Attempts {
    /// Whether expired entries have been removed, so that all the pinned ones left are alive.
    has_swept: bool,
}

impl Attempts {
    /// The write's result, or `None` if it should try again. No pin is held.
    #[cold]
    fn after<K: 'static, V: 'static>(
        &mut self,
        setback: Setback,
        store: &Store<K, V>,
    ) -> Option<Inserted> {
        match setback {
            Setback::Raced => {}
            Setback::Crowded => {
                store.remove_expired();
                self.has_swept = true;
            }
            Setback::Refused(refusal) => return Some(refusal),
        }
        None
    }
}

impl<K: Eq + 'static, V: 'static> Store<K, V> {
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
        let view = self.view();
        match view.probe(hash, |node| *node.key() == pair.key) {
            Probe::Found(old) if is_like_for_like(old, terms) && !self.has_expired(old.node()) => {
                Turn::new(&view, &mut outbox, *now).swap(old, hash, pair, terms)
            }
            Probe::Vacant(vacancy) if !terms.pinned && self.budget.admits(terms.weight) => {
                if let Some(history) = self.steering.history(view.pin()) {
                    history.prefetch(hash);
                }
                Turn::new(&view, &mut outbox, *now).add(&vacancy, hash, pair, terms)
            }
            _ => Err(pair),
        }
    }

    /// Stores a pair on any terms. Unless `overwrite` is set, a live entry for the key stays.
    #[inline(never)]
    pub(crate) fn insert_any(
        &self,
        hash: KeyHash,
        mut pair: Pair<K, V>,
        offer: &Offer,
        overwrite: bool,
    ) -> Inserted {
        let mut attempts = Attempts::default();
        loop {
            let setback;
            (pair, setback) = {
                let mut outbox = Outbox::new(self);
                let view = self.view();
                let spot = self.locate(&view, hash, |key| *key == pair.key);
                if !overwrite && spot.live().is_some() {
                    (pair, Setback::Refused(Inserted::Present))
                } else {
                    let mut turn = Turn::new(&view, &mut outbox, offer.now);
                    match turn.put(&spot, hash, pair, &offer.terms, &attempts) {
                        Ok(inserted) => return inserted,
                        Err(handed_back) => handed_back,
                    }
                }
            };
            if let Some(refusal) = attempts.after(setback, self) {
                return refusal;
            }
        }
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
            // A value that is not stored leaves this block, to be dropped with no pin held.
            let (_unused, setback) = {
                let mut outbox = Outbox::new(self);
                let view = self.view();
                let spot = self.locate(&view, hash, |stored| *stored == key);
                let live = spot.live();
                let has_expired = || live.is_some_and(|found| self.has_expired(found.node()));
                match (decide(&key, live.map(|found| found.node().value())), live) {
                    (Change::Keep, _) | (Change::Remove, None) => return Computed::Unchanged,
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

impl<K: 'static, V: 'static> Store<K, V> {
    /// Gives a live entry a new time to live, counted from now.
    pub(crate) fn set_ttl(&self, hash: KeyHash, is_key: impl Fn(&K) -> bool, span: Span) -> bool {
        let mut outbox = Outbox::new(self);
        let view = self.view();
        loop {
            let Some(found) = self.locate(&view, hash, &is_key).live() else { return false };
            let now =
                if span == Span::FOREVER { self.now_if_timed() } else { self.now_for_deadline() };
            let lives_until = now.plus(span);
            let mut turn = Turn::new(&view, &mut outbox, now);
            let (_, id) = turn.shard.next_serial();
            let due = match found.node().life() {
                Some(life) => life.reset(lives_until, id),
                None if lives_until == Deadline::NEVER => return true,
                None => Node::annex(&view, found, lives_until, id).then_some(lives_until),
            };
            if let Some(due) = due {
                turn.schedule(Timer { due, hash, id });
                turn.outbox.note_mess(&mut turn.shard);
                return true;
            }
        }
    }

    pub(crate) fn set_pinned(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        pinned: bool,
    ) -> bool {
        let changed = {
            let mut outbox = Outbox::new(self);
            let view = self.view();
            self.change_pin(&view, &mut outbox, hash, is_key, pinned)
        };
        // After a shrink, pinned entries may have been holding the cache over its limit.
        self.shed();
        changed
    }

    fn change_pin<'s>(
        &'s self,
        view: &View<'s, K, V>,
        outbox: &mut Outbox<'s, K, V>,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        pinned: bool,
    ) -> bool {
        loop {
            let Some(found) = self.locate(view, hash, &is_key).live() else { return false };
            let load = Load::entry(found.node().weight());
            if found.mark().is_pinned() == pinned {
                return true;
            } else if pinned {
                if !self.budget.try_pin(load) {
                    return false;
                }
                if view.set_mark(found, Mark::Pinned) {
                    return true;
                }
                self.budget.unpin(load);
            } else if view.set_mark(found, Mark::Queued) {
                self.budget.unpin(load);
                if found.mark() == Mark::Parked {
                    let mut turn = Turn::new(view, outbox, Moment::START);
                    turn.shard.rings.push(&self.steering, Queue::Main, found.node().ticket());
                    turn.publish_if_due();
                }
                return true;
            }
        }
    }
}

impl<K: 'static, V: 'static> Turn<'_, '_, K, V> {
    /// The common overwrite, which is no business of the budget's or the rings'.
    #[inline(always)]
    fn swap(
        &mut self,
        old: Found<'_, K, V>,
        hash: KeyHash,
        pair: Pair<K, V>,
        terms: &Terms,
    ) -> Result<Inserted, Pair<K, V>> {
        let identity = self.identity(hash, Some(old));
        let node = Node::new(&mut self.shard.pool, identity, terms, pair);
        self.displace(old, node, Mark::Queued).map_err(unlinked_pair)?;
        self.keep_time(identity, terms);
        Ok(Inserted::Replaced)
    }

    /// The common insert: a new key that is not pinned, and that is known to be admitted.
    #[inline(always)]
    fn add(
        &mut self,
        vacancy: &Vacancy<'_>,
        hash: KeyHash,
        pair: Pair<K, V>,
        terms: &Terms,
    ) -> Result<Inserted, Pair<K, V>> {
        let identity = self.identity(hash, None);
        let node = Node::new(&mut self.shard.pool, identity, terms, pair);
        self.link(vacancy, node, Mark::Queued).map_err(unlinked_pair)?;
        self.keep_time(identity, terms);
        self.settle_in(Ticket { hash, stamp: identity.stamp }, Load::entry(terms.weight), true);
        Ok(Inserted::New)
    }

    /// Puts any pair in any spot, and makes room for it.
    #[inline(never)]
    fn put(
        &mut self,
        spot: &Spot<'_, K, V>,
        hash: KeyHash,
        pair: Pair<K, V>,
        terms: &Terms,
        attempts: &Attempts,
    ) -> Result<Inserted, (Pair<K, V>, Setback)> {
        let (budget, old) = (&self.store.budget, spot.occupant());
        let load = Load::entry(terms.weight);
        let old_load = old.map_or(Load::NONE, |old| Load::entry(old.node().weight()));
        let old_mark = old.map(|old| old.mark());
        let old_pin = if old_mark.is_some_and(Mark::is_pinned) { old_load } else { Load::NONE };
        let is_admitted = if terms.weight > budget.limit() {
            false
        } else if terms.pinned {
            budget.try_pin(load + -old_pin)
        } else {
            budget.fits_beside_pinned(load + -old_pin)
        };
        if !is_admitted {
            return Err((pair, self.refuse(old, terms.weight, attempts)));
        }

        let identity = self.identity(hash, spot.live());
        let has_ticket = matches!(old_mark, Some(Mark::Queued | Mark::Pinned));
        let mark = match (terms.pinned, has_ticket) {
            (false, _) => Mark::Queued,
            (true, true) => Mark::Pinned,
            (true, false) => Mark::Parked,
        };
        let node = Node::new(&mut self.shard.pool, identity, terms, pair);

        let mut owed = load + -old_load;
        let credited = if owed.weight() < 0 { std::mem::take(&mut owed) } else { Load::NONE };
        budget.try_charge(credited, self.stripe());
        let linked = match spot {
            Spot::Live(old) | Spot::Lapsed(old) => self.displace(*old, node, mark),
            Spot::Vacant(vacancy) => self.link(vacancy, node, mark),
        };
        if let Err(node) = linked {
            self.retract(credited, terms.pinned.then_some(load + -old_pin));
            return Err((unlinked_pair(node), Setback::Raced));
        }
        if !terms.pinned && old_pin != Load::NONE {
            budget.unpin(old_pin);
        }

        self.keep_time(identity, terms);
        let needs_ticket = !terms.pinned && !has_ticket;
        if needs_ticket || owed != Load::NONE {
            self.settle_in(Ticket { hash, stamp: identity.stamp }, owed, needs_ticket);
        }
        Ok(if spot.live().is_some() { Inserted::Replaced } else { Inserted::New })
    }

    /// A live entry hands on its ticket and its uses, and the write counts as one more.
    #[inline(always)]
    fn identity(&mut self, hash: KeyHash, live: Option<Found<'_, K, V>>) -> Identity {
        let (stamp, timer) = self.shard.next_serial();
        let (stamp, uses) = live
            .map_or((stamp, 0), |old| (old.node().stamp(), (old.node().uses() + 1).min(MAX_USES)));
        Identity { hash, stamp, uses, timer }
    }

    #[inline(always)]
    fn displace(
        &mut self,
        old: Found<'_, K, V>,
        node: Node<K, V>,
        mark: Mark,
    ) -> Result<(), Node<K, V>> {
        let displaced = self.view.replace(old, node, mark)?;
        self.see_off(displaced, old.mark(), RemovalCause::Replaced);
        Ok(())
    }

    #[inline(always)]
    fn link(
        &mut self,
        vacancy: &Vacancy<'_>,
        node: Node<K, V>,
        mark: Mark,
    ) -> Result<(), Node<K, V>> {
        if self.view.insert(vacancy, node, mark)? == Linked::InSpill || self.view.is_resizing() {
            self.tend_table();
        }
        Ok(())
    }

    /// Sets a new entry's timer, and expires a few entries if some are due.
    #[inline(always)]
    fn keep_time(&mut self, Identity { hash, timer: id, .. }: Identity, terms: &Terms) {
        self.schedule(Timer { due: terms.deadline(), hash, id });
        if self.shard.wheel.next_due().has_passed(self.now) {
            self.expire_due(EXPIRY_STEPS);
        }
    }

    /// Starts the table growing if it is due to, and helps it along.
    #[inline(never)]
    fn tend_table(&mut self) {
        if !self.view.is_resizing() {
            let rough = self.store.budget.rough_len();
            // In a large cache what the stripes hold back is not worth reading them for.
            self.view.grow_for(1 + if rough < 4_096 { self.store.len() } else { rough });
        }
        if self.view.help_resize(RESIZE_STEP) {
            // It finishes the resize if the writes stop, and frees the old table.
            self.outbox.call_sweeper_by(&self.shard, Deadline::PASSED);
        }
    }

    /// Undoes the accounting for a node that was not linked.
    #[cold]
    fn retract(&mut self, credited: Load, pinned: Option<Load>) {
        if credited != Load::NONE {
            self.charge_regardless(-credited);
        }
        if let Some(load) = pinned {
            self.store.budget.unpin(load);
        }
    }

    /// Turns a value away. The key's older value must not outlive the write, so it goes too.
    #[cold]
    fn refuse(
        &mut self,
        old: Option<Found<'_, K, V>>,
        weight: u64,
        attempts: &Attempts,
    ) -> Setback {
        let is_too_heavy = weight > self.store.budget.limit();
        if !is_too_heavy && !attempts.has_swept {
            return Setback::Crowded;
        }
        if old.is_some_and(|old| !self.remove(old, RemovalCause::Replaced)) {
            return Setback::Raced;
        }
        if let Some(counters) = &self.store.counters {
            counters.count_refusal();
        }
        Setback::Refused(if is_too_heavy { Inserted::TooHeavy } else { Inserted::NoRoom })
    }
}
