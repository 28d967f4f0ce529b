//! Storing and purging, which involve both the responses and the calls that are under way.

use std::sync::Arc;

use http::request::Parts;

use super::flights::{Flight, InFlight, Update};
use super::index::PurgeIndex;
use super::purge::Purge;
use super::responses::{ResponseStore, Stored};
use crate::http::config::Config;
use crate::http::stats::Counters;

pub(in crate::http) struct Storage {
    pub(in crate::http) responses: ResponseStore,
    pub(in crate::http) in_flight: Arc<InFlight>,
    index: Arc<PurgeIndex>,
}

impl Storage {
    pub(in crate::http) fn new(config: &Config, counters: &Arc<Counters>) -> Self {
        let index = Arc::new(PurgeIndex::new(config));
        Self {
            responses: ResponseStore::new(config, Arc::clone(counters), Arc::clone(&index)),
            in_flight: Arc::new(InFlight::new(config, Arc::clone(&index))),
            index,
        }
    }

    /// Stores the whole response to a flight's request, unless it has been purged, and shares it with the waiters.
    pub(in crate::http) fn store(
        &self,
        flight: Flight,
        request: &Parts,
        stored: Stored,
        validated: Option<&Stored>,
    ) {
        flight.note_sharing(!stored.head.is_never_fresh());
        flight.unless_purged(&stored.head, || {
            self.responses.insert(flight.key(), request, &stored, validated)
        });
        flight.publish(Update::Stored(stored));
    }

    /// Removes responses, and keeps out those that are on their way. Returns how many keys had any.
    pub(in crate::http) fn purge(&self, purge: &Purge) -> usize {
        match purge {
            Purge::Uri(..) | Purge::Key(_) | Purge::Prefix(..) => {
                // A call lists its response before it ends its own listing, so its key cannot be missed here.
                let keys = self.index.keys_for(purge);
                for key in &keys {
                    self.in_flight.supersede(key);
                }
                self.responses.purge_among(&keys, purge)
            }
            Purge::Group(..) => {
                self.in_flight.log(purge);
                self.responses.purge_among(&self.index.keys_for(purge), purge)
            }
            Purge::All => {
                self.in_flight.supersede_all();
                self.responses.clear()
            }
        }
    }
}
