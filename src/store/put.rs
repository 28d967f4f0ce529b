//! Linking one value in a turn, and accounting for it.

use super::budget::{Load, Repin};
use super::read::Spot;
use super::{Found, Store, Turn, View};
use crate::expiry::{Deadline, Timer};
use crate::hash::KeyHash;
use crate::index::{Linked, Mark, Vacancy};
use crate::node::{Identity, Node, Occasion, Pair, Terms, Ticket};
use crate::outcome::{Inserted, RemovalCause};
use crate::policy::MAX_USES;
use crate::stats::Event;
use crate::sync::sized;

/// How many buckets each insert of a new key moves while the table is resizing.
const RESIZE_STEP: usize = sized(4, 1);
/// How many steps of its shard's wheel a write takes when timers are due.
const EXPIRY_STEPS: usize = 8;

/// Why a pair was handed back.
#[derive(Clone, Copy)]
pub(super) enum Setback {
    /// The key's entry has changed since the search.
    Raced,
    /// Pinned entries leave it no room.
    Crowded,
    Refused(Inserted),
}

#[cold]
fn unlinked_pair<K, V>(node: Node<K, V>) -> Pair<K, V> {
    node.into_pair()
}

/// One write's attempts to store a value.
#[derive(Default)]
pub(super) struct Attempts {
    /// Whether expired entries have been removed, so that all the pinned ones left are alive.
    has_swept: bool,
}

impl Attempts {
    /// The write's result, or `None` if it should try again. No guard is held.
    #[cold]
    pub(super) fn after<K, V>(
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

impl<K, V> Turn<'_, '_, K, V> {
    /// The common overwrite, which is no business of the budget's or the rings'.
    #[inline(always)]
    pub(super) fn swap(
        &mut self,
        old: Found<'_, K, V>,
        hash: KeyHash,
        pair: Pair<K, V>,
        terms: &Terms,
    ) -> Result<Inserted, Pair<K, V>> {
        let identity = self.identity(hash, Some(old), terms);
        let node = Node::new(&mut self.shard.garbage, identity, terms, pair);
        let displaced = self.view.replace(old, node, Mark::Queued).map_err(unlinked_pair)?;
        self.see_off(displaced, Mark::Queued, RemovalCause::Replaced);
        self.keep_time(identity, terms);
        Ok(Inserted::Replaced)
    }

    /// The common insert: a new key that is not pinned, and that is known to be admitted.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        hash: KeyHash,
        pair: Pair<K, V>,
        terms: &Terms,
        link: impl FnOnce(&mut Self, Node<K, V>) -> Result<(), Node<K, V>>,
    ) -> Result<Inserted, Pair<K, V>> {
        let identity = self.identity(hash, None, terms);
        let node = Node::new(&mut self.shard.garbage, identity, terms, pair);
        link(self, node).map_err(unlinked_pair)?;
        self.keep_time(identity, terms);
        self.settle_new(Ticket { hash, stamp: identity.stamp }, terms.weight);
        Ok(Inserted::New)
    }

    /// Puts any pair in any spot, and makes room for it.
    #[inline(never)]
    pub(super) fn put(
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
        let from = if old_mark.is_some_and(Mark::is_pinned) { old_load } else { Load::NONE };
        let repin = Repin { from, to: if terms.pinned { load } else { Load::NONE } };
        let is_admitted = terms.weight <= budget.limit()
            && if terms.pinned {
                budget.reserve(repin)
            } else {
                budget.fits_beside_pinned(load + -from)
            };
        if !is_admitted {
            return Err((pair, self.refuse(old, terms.weight, attempts)));
        }

        let identity = self.identity(hash, spot.live(), terms);
        let has_ticket = matches!(old_mark, Some(Mark::Queued | Mark::Pinned));
        let mark = match (terms.pinned, has_ticket) {
            (false, _) => Mark::Queued,
            (true, true) => Mark::Pinned,
            (true, false) => Mark::Parked,
        };
        let node = Node::new(&mut self.shard.garbage, identity, terms, pair);

        let mut owed = load + -old_load;
        let credited = if owed.weight() < 0 { std::mem::take(&mut owed) } else { Load::NONE };
        budget.try_charge(credited, self.stripe());
        let mut linked = Ok(());
        budget.repin(repin, || {
            linked = match spot {
                Spot::Live(old) | Spot::Lapsed(old) => self.displace(*old, node, mark),
                Spot::Vacant(vacancy) => self.link(vacancy, node, mark),
            };
            linked.is_ok()
        });
        if let Err(node) = linked {
            if credited != Load::NONE {
                self.charge_regardless(-credited);
            }
            return Err((unlinked_pair(node), Setback::Raced));
        }

        self.keep_time(identity, terms);
        let needs_ticket = !terms.pinned && !has_ticket;
        let ticket = Ticket { hash, stamp: identity.stamp };
        if needs_ticket && matches!(terms.occasion, Occasion::Restore { .. }) {
            self.settle_in(ticket, owed, false);
            self.shard.rings.push_coldest(&self.store.steering, ticket);
        } else if needs_ticket || owed != Load::NONE {
            self.settle_in(ticket, owed, needs_ticket);
        }
        Ok(if spot.live().is_some() { Inserted::Replaced } else { Inserted::New })
    }

    /// A live entry hands on its ticket and its uses.
    #[inline(always)]
    pub(super) fn identity(
        &mut self,
        hash: KeyHash,
        live: Option<Found<'_, K, V>>,
        terms: &Terms,
    ) -> Identity {
        let (stamp, timer) = self.shard.next_serial();
        let old = live.map(Found::node);
        let uses = match terms.occasion {
            Occasion::Write => old.map_or(0, |old| old.uses() + 1),
            Occasion::Refresh => old.map_or(0, |old| old.uses()),
            Occasion::Restore { uses } => uses,
        };
        Identity {
            hash,
            stamp: old.map_or(stamp, |old| old.stamp()),
            uses: uses.min(MAX_USES),
            timer,
        }
    }

    #[inline(always)]
    pub(super) fn displace(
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
    pub(super) fn link(
        &mut self,
        vacancy: &Vacancy<'_>,
        node: Node<K, V>,
        mark: Mark,
    ) -> Result<(), Node<K, V>> {
        let linked = self.view.insert(vacancy, node, mark)?;
        if self.store.tend_table(self.view, linked) {
            self.outbox.call_sweeper_by(&self.shard, Deadline::PASSED);
        }
        Ok(())
    }

    /// Sets a new entry's timer, and expires a few entries if some are due.
    #[inline(always)]
    pub(super) fn keep_time(&mut self, Identity { hash, timer: id, .. }: Identity, terms: &Terms) {
        self.schedule(Timer { due: terms.first_event(), hash, id });
        self.outbox.note_write();
        if self.shard.wheel.next_due().has_passed(self.now) {
            self.expire_due(EXPIRY_STEPS);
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
        self.store.count(Event::Refusal);
        Setback::Refused(if is_too_heavy { Inserted::TooHeavy } else { Inserted::NoRoom })
    }
}

impl<K, V> Store<K, V> {
    /// After an insert, starts the table growing if it is due to, and helps it along. Returns true
    /// if it is resizing: the sweeper must finish that if the writes stop, and free the old table.
    #[inline(always)]
    pub(super) fn tend_table(&self, view: &View<'_, K, V>, linked: Linked) -> bool {
        if linked != Linked::Slot && !view.is_resizing() {
            self.consider_growth(view, linked);
        }
        view.is_resizing() && view.help_resize(RESIZE_STEP)
    }

    #[inline(never)]
    fn consider_growth(&self, view: &View<'_, K, V>, linked: Linked) {
        // A cache that only grows has no other occasion to free the table that it outgrew last.
        self.index.domain().collect_tables();
        // The full count reads other threads' lines, which a short spill in a large cache does not
        // call for.
        let rough = self.budget.rough_len();
        view.grow_for(
            1 + if rough < 4_096 || linked == Linked::LongSpill { self.nodes() } else { rough },
        );
    }
}
