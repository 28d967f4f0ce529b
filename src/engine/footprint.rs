//! The memory that an engine needs for an entry, as far as its settings tell.

use super::horizon::{LEAST_WINDOW, WINDOW_PER_ENTRY};
use super::node::{NodeType, Shape};
use super::settings::Settings;
use super::wheel::Timer;
use crate::sys::time::Span;

/// A bucket of 64 bytes holds two to four entries.
const INDEX_BYTES: u64 = 18;
const TICKET_BYTES: u64 = 8;
const HISTORY_BYTES: u64 = 8;
/// The wheel keeps up to as many timers again, of entries that have left, and its lists have spare room.
const TIMER_BYTES: u64 = 5 * size_of::<Timer>() as u64 / 2;

#[derive(Clone, Copy)]
pub(crate) struct Footprint {
    /// The size of a value's allocation, which has the key and the value in it.
    pub(crate) node: u64,
    pub(crate) absence_node: u64,
    /// An entry's share of the index, the rings and the history.
    pub(crate) tables: u64,
    time_to_idle: Span,
    has_refresh: bool,
    limit: u64,
}

impl Footprint {
    /// What an entry of about `bytes` needs for timers. Unless it is to be refreshed, it gets one only when its deadline is
    /// within the [window](super::horizon), and many leave before that.
    pub(crate) fn timers(&self, life: Span, bytes: u64) -> u64 {
        let life = if self.has_refresh { Span(0) } else { life.min(self.time_to_idle) };
        if life == Span::FOREVER {
            return 0;
        }
        let entries = self.limit / bytes.saturating_add(TIMER_BYTES);
        let window = LEAST_WINDOW.saturating_add(WINDOW_PER_ENTRY.saturating_mul(entries));
        if life.0 <= window { TIMER_BYTES } else { TIMER_BYTES / 4 / (life.0 / window) }
    }
}

impl<K, V> Settings<K, V> {
    /// It is for a cache with a weigher, and a limit of this many bytes.
    pub(crate) fn footprint(&self, has_refresh: bool, limit: u64) -> Footprint {
        let raw = &self.raw;
        let shape = if raw.loads.has_stale_window() {
            Shape::Retained
        } else if has_refresh {
            Shape::Refreshed
        } else if raw.time_to_idle != Span::FOREVER {
            Shape::Full
        } else {
            Shape::Timed
        };
        let history = if raw.policy == super::Policy::Clock { 0 } else { HISTORY_BYTES };
        let size = |shape| NodeType::of::<K, V>().size_as(shape) as u64;
        Footprint {
            node: size(shape),
            absence_node: size(Shape::Absence),
            tables: INDEX_BYTES + TICKET_BYTES + history,
            time_to_idle: raw.time_to_idle,
            has_refresh,
            limit,
        }
    }
}
