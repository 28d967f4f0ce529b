//! The store's side of snapshots: reading out each entry's standing, and putting it back.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use super::read::Spot;
use super::{End, Store};
use crate::expiry::{Deadline, Moment, Span};
use crate::hash::KeyHash;
use crate::node::{Occasion, Pair, Renewal, Ticket};
use crate::options::Options;
use crate::outcome::Inserted;
use crate::reclaim::Scope;

/// All that a snapshot keeps of an entry besides its key and value. Spans count from the start of
/// the save, and `None` is for ever.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub(crate) weight: u64,
    pub(crate) pinned: bool,
    pub(crate) uses: u8,
    /// False if nobody had said how long the entry should live, not even that it be for ever.
    pub(crate) has_ttl_rule: bool,
    pub(crate) lives_for: Option<Duration>,
    pub(crate) idles_for: Option<Duration>,
    pub(crate) refreshes_in: Option<Duration>,
}

impl<K: Eq, V> Store<K, V> {
    /// The time on the cache's clock and on the wall.
    pub(crate) fn times(&self) -> (Moment, SystemTime) {
        (self.time.now(), self.time.wall_time())
    }

    pub(crate) fn hottest_tickets(&self) -> Vec<Ticket> {
        let (view, mut seen) = (self.view(Scope::AllKeys), HashSet::new());
        let nodes = self.ranked(&view, End::Hottest, usize::MAX).into_iter();
        nodes.map(|node| node.ticket()).filter(|ticket| seen.insert(*ticket)).collect()
    }

    /// Shows `save` each live entry with this ticket, of which there is nearly always one at most.
    pub(crate) fn with_standing(
        &self,
        ticket: Ticket,
        start: Moment,
        mut save: impl FnMut(&K, &V, Standing),
    ) {
        let has_ttl_rule = self.expiry.is_some() || self.time_to_live() != Span::FOREVER;
        let view = self.view(Scope::Key(ticket.hash));
        view.search(ticket.hash, |found| {
            let (node, life) = (found.node(), found.node().life());
            if node.stamp() == ticket.stamp && !self.has_expired(node) {
                // An entry that is waiting for its refresh is due at once.
                let refresh_due =
                    |renewal: &Renewal| Some(renewal.due()).filter(|due| *due != Deadline::NEVER);
                let standing = Standing {
                    weight: node.weight(),
                    pinned: found.mark().is_pinned(),
                    uses: node.uses(),
                    has_ttl_rule,
                    lives_for: life.and_then(|life| life.lives_until().left_at(start)),
                    idles_for: life.and_then(|life| life.idles_until().left_at(start)),
                    refreshes_in: life.and_then(|life| {
                        refresh_due(life.renewal?).unwrap_or(Deadline::PASSED).left_at(start)
                    }),
                };
                save(view.entry(node).key(), view.entry(node).value(), standing);
            }
            false
        });
    }

    /// Stores a saved entry as the coldest, unless it has expired, its key is taken, or it would
    /// evict another. `saved_at` is when its spans began.
    pub(crate) fn restore(
        &self,
        hash: KeyHash,
        pair: Pair<K, V>,
        saved: Standing,
        saved_at: SystemTime,
    ) -> bool {
        let elapsed = self.time.wall_time().duration_since(saved_at).unwrap_or_default();
        let ttl = saved.lives_for.or(saved.has_ttl_rule.then_some(Duration::MAX));
        let options = Options { ttl, weight: Some(saved.weight), pinned: saved.pinned };
        let mut offer = self.offer(&pair.key, &pair.value, options);

        // Each deadline is the sooner of this cache's and the saved one, less the time on disk.
        let (now, terms) = (offer.now, &mut offer.terms);
        let aged = |deadline: Deadline, saved: Option<Duration>| {
            let left = deadline.left_at(now).map(|left| left.min(saved.unwrap_or(left)));
            now.plus(Span::new(left.map(|left| left.saturating_sub(elapsed))))
        };
        terms.lives_until = aged(terms.lives_until, None);
        terms.idles_until = aged(terms.idles_until, saved.idles_for);
        if let Some(refresh) = &mut terms.refresh {
            refresh.due = aged(refresh.due, saved.refreshes_in);
            // What was left of a life is no measure for the next, unless nothing else sets one.
            refresh.own_ttl =
                refresh.own_ttl.filter(|span| !saved.has_ttl_rule || *span == Span::FOREVER);
        }
        terms.occasion = Occasion::Restore { uses: saved.uses };

        let room =
            self.capacity().map_or(u64::MAX, |capacity| capacity.saturating_sub(self.weight()));
        if terms.weight > room || terms.lives_until.min(terms.idles_until).has_passed(now) {
            return false;
        }
        let inserted = self.put_over(hash, pair, &offer, |view, key| {
            match self.locate(view, hash, |stored| stored == key) {
                vacant @ Spot::Vacant(_) => Ok(vacant),
                // Even an expired entry, or a load in flight, is newer than the snapshot.
                _ => Err(Inserted::Present),
            }
        });
        inserted.is_stored()
    }
}
