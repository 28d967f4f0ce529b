//! Putting a cache's entries in order, hottest first, with eight bytes for each.

use std::collections::HashMap;

use crate::engine::RawEngine;
use crate::engine::index::Cursor;
use crate::engine::node::{Stamp, Ticket};
use crate::engine::policy::{NewestPositions, Position, Rank};
use crate::engine::reclaim::Scope;
use crate::engine::tickets::TicketReader;
use crate::sys::hash::{KeyHash, RandomState};

/// Ranking takes about 100 bytes an entry, so it is done for one part of the hashes at a time.
const MAX_PARTS: usize = 64;
const LEAST_PART_LEN: usize = 512;
const TICKET_BITS: u32 = u32::BITS + Stamp::BITS;
const _: () = assert!(TICKET_BITS + Rank::COMPRESSED_BITS <= u64::BITS);

/// A compressed rank, above a ticket.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RankedTicket(u64);

impl RankedTicket {
    fn new(rank: u32, Ticket { hash, stamp }: Ticket) -> Self {
        Self(
            u64::from(rank) << TICKET_BITS
                | u64::from(hash.0) << Stamp::BITS
                | u64::from(stamp.bits()),
        )
    }

    fn ticket(self) -> Ticket {
        Ticket { hash: KeyHash((self.0 >> Stamp::BITS) as u32), stamp: Stamp::new(self.0 as u32) }
    }
}

/// The ticket of each entry that has a value, once. The value may have expired.
pub(super) fn hottest_first(engine: &RawEngine) -> impl Iterator<Item = Ticket> + use<> {
    let len = engine.budget.len();
    let order = engine.adaptive.order();
    let mut newest = NewestPositions::default();
    let mut tickets = TicketReader::new(engine);
    tickets.visit(&mut |_, position| newest.include(position));
    let parts = (len / LEAST_PART_LEN).clamp(1, MAX_PARTS) as u64;
    let first_hash = |part: u64| (part << u32::BITS) / parts;
    let mut ranked = Vec::<RankedTicket>::with_capacity(len);
    for part in 0..parts {
        let hashes = first_hash(part) as u32..=(first_hash(part + 1) - 1) as u32;
        let mut positions = HashMap::with_hasher(RandomState::new());
        tickets.visit(&mut |ticket, position| {
            if hashes.contains(&ticket.hash.0) {
                positions.insert(ticket, position);
            }
        });
        let view = engine.view(Scope::Metadata);
        let mut cursor = Cursor::at(KeyHash(*hashes.start()));
        while cursor < Cursor::after(KeyHash(*hashes.end())) {
            let bucket_start = ranked.len();
            for found in view.scan(&mut cursor) {
                let ticket = found.node().ticket();
                if hashes.contains(&ticket.hash.0)
                    && found.node().has_value()
                    && ranked[bucket_start..].iter().all(|seen| seen.ticket() != ticket)
                {
                    // Entries that are added meanwhile must not double the list.
                    if ranked.len() == ranked.capacity() {
                        ranked.reserve_exact(ranked.len() / 16 + 16);
                    }
                    let position = positions.get(&ticket).copied().unwrap_or(Position::UNKNOWN);
                    let rank = match found.mark().is_pinned() && !engine.has_expired(found.node()) {
                        true => Rank::PINNED,
                        false => order.rank(position, found.node().uses()),
                    };
                    ranked.push(RankedTicket::new(rank.compressed(newest), ticket));
                }
            }
        }
    }
    ranked.sort_unstable();
    ranked.into_iter().rev().map(RankedTicket::ticket)
}
