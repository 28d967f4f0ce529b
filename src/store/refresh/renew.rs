//! The store's side of refresh: queueing entries that are due, and applying what comes back.
//!
//! A result applies only to the very node that was refreshed, which is known by its running state.
//! One worker at a time has a given hash, so no other node with that hash is running.

use std::time::Duration;

use crate::expiry::{Deadline, Timer};
use crate::hash::KeyHash;
use crate::node::{EntryRef, Occasion, Pair, Renewal};
use crate::options::{Options, Refreshed};
use crate::outcome::{Inserted, RemovalCause};
use crate::reclaim::Scope;
use crate::store::outbox::Outbox;
use crate::store::read::Spot;
use crate::store::sweep::Manner;
use crate::store::{Found, Offer, Store, Turn, View};

use crate::stats::Event;
use crate::sync::Relaxed;

fn find<'p, K, V>(
    view: &'p View<'_, K, V>,
    hash: KeyHash,
    is_wanted: impl Fn(&Renewal) -> bool,
) -> Option<(Found<'p, K, V>, &'p Renewal)> {
    let found =
        view.find(hash, |node| node.life().and_then(|life| life.renewal).is_some_and(&is_wanted))?;
    Some((found, found.node().life()?.renewal?))
}

impl<K, V> Turn<'_, '_, K, V> {
    pub(in crate::store) fn queue_refresh(&mut self, hash: KeyHash) {
        let queue = &mut self.shard.refreshes;
        // While the workers are stuck, entries leave and others come due. Forget those that left.
        if queue.len() > 2 * self.store.len() + 64 {
            let mut seen = std::collections::BTreeSet::new();
            queue.retain(|hash| {
                find(self.view, *hash, Renewal::is_due).is_some() && seen.insert(*hash)
            });
        }
        queue.push_back(hash);
        self.outbox.call_sweeper_by(&self.shard, Deadline::PASSED);
    }
}

impl<K, V> Store<K, V> {
    /// Queues an entry that has come due other than by its timer.
    #[cold]
    pub(in crate::store) fn queue_refresh(&self, hash: KeyHash) {
        self.in_turn(|turn| turn.queue_refresh(hash));
    }

    pub(in crate::store) fn call_refreshers(&self) {
        if let Some(crew) = &self.refresh {
            crew.call(self.shards.iter().map(|shard| shard.gauges.refreshes.load(Relaxed)).sum());
        }
    }

    /// Takes a hash from the first shard that has one queued, starting at shard `from`.
    pub(super) fn next_refresh(&self, from: usize) -> Option<KeyHash> {
        let opened = self.shards.opened();
        let mut shards = (0..opened).map(|step| self.shards.get(from.wrapping_add(step) % opened));
        shards.find_map(|shard| Manner::Thorough.visit(shard)?.refreshes.pop_front())
    }

    /// Marks a due entry with this hash as running, and copies it.
    pub(super) fn start_refresh(&self, hash: KeyHash) -> Option<(K, V)>
    where
        K: Clone,
        V: Clone,
    {
        let view = self.view(Scope::Key(hash));
        loop {
            let (found, renewal) = find(&view, hash, Renewal::start)?;
            if !self.has_expired(found.node()) {
                let entry = view.entry(found.node());
                return Some((entry.key().clone(), entry.value().clone()));
            }
            renewal.give_up();
        }
    }

    /// The entry with this hash that is being refreshed, unless it has left or expired.
    fn refreshing<'p>(
        &self,
        view: &'p View<'_, K, V>,
        hash: KeyHash,
    ) -> Option<(Found<'p, K, V>, &'p Renewal)> {
        find(view, hash, Renewal::is_running).filter(|(found, _)| !self.has_expired(found.node()))
    }

    pub(super) fn finish_refresh(&self, hash: KeyHash, key: K, refreshed: Refreshed<V>) {
        let has_failed = matches!(refreshed, Refreshed::Failed);
        self.count(if has_failed { Event::RefreshFailure } else { Event::Refresh });
        match refreshed {
            Refreshed::Value(value) => {
                let view = self.view(Scope::Key(hash));
                let offer = self.refreshing(&view, hash).map(|(found, renewal)| {
                    self.renewed(view.entry(found.node()), renewal, &value)
                });
                drop(view);
                if let Some(offer) = offer {
                    self.put_over(hash, Pair { key, value }, &offer, |view, _| {
                        self.refreshing(view, hash)
                            .map(|(found, _)| Spot::Live(found))
                            .ok_or(Inserted::Superseded)
                    });
                }
            }
            Refreshed::Keep => self.extend_life(hash),
            Refreshed::Failed => self.abandon_refresh(hash, false),
            Refreshed::Remove => {
                let mut outbox = Outbox::new(self);
                let view = self.view(Scope::Key(hash));
                while let Some((found, _)) = self.refreshing(&view, hash)
                    && !self.remove_found(&view, &mut outbox, found, RemovalCause::Explicit)
                {
                }
            }
        }
    }

    /// Ends whatever refresh of this hash is still running, and leaves its entry to expire.
    pub(super) fn abandon_refresh(&self, hash: KeyHash, has_failed: bool) {
        if has_failed {
            self.count(Event::RefreshFailure);
        }
        if let Some((_, renewal)) = find(&self.view(Scope::Metadata), hash, Renewal::is_running) {
            renewal.give_up();
        }
    }

    /// The terms for a refreshed value: a fresh life, and otherwise those of the old one.
    fn renewed(&self, node: EntryRef<'_, K, V>, renewal: &Renewal, value: &V) -> Offer {
        let options = Options {
            ttl: renewal.own_ttl().map(|span| span.limit().unwrap_or(Duration::MAX)),
            weight: self.weigher.is_none().then(|| node.weight()),
            ..Options::new()
        };
        let mut offer = self.offer(node.key(), value, options);
        offer.terms.idles_until =
            node.life().map_or(offer.terms.idles_until, |life| life.idles_until());
        offer.terms.occasion = Occasion::Refresh;
        offer
    }

    fn extend_life(&self, hash: KeyHash) {
        let mut outbox = Outbox::new(self);
        let view = self.view(Scope::Key(hash));
        let Some((found, renewal)) = self.refreshing(&view, hash) else { return };
        let entry = view.entry(found.node());
        let Offer { terms, now } = self.renewed(entry, renewal, entry.value());
        let (Some(life), Some(refresh)) = (found.node().life(), terms.refresh) else { return };
        let mut turn = Turn::new(&view, &mut outbox, now);
        let (_, id) = turn.shard.next_serial();
        renewal.restart(refresh);
        if let Some(due) = life.reset(terms.lives_until, id) {
            turn.schedule(Timer { due, hash, id });
            turn.outbox.note_mess(&mut turn.shard);
        }
    }
}
