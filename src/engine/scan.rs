//! Going over the live entries, in the order of their hashes.

use super::Engine;
use super::index::{Cursor, Found, View};
use super::node::{Deadlines, NodeRef};
use super::reclaim::Scope;
use crate::sys::time::Deadline;

/// A position among the entries, in hash order. It holds no guard.
pub(crate) struct Scan<T> {
    cursor: Cursor,
    /// Copies of the entries that share the last hash, since a cursor cannot stop between them.
    ties: Vec<(T, Deadline)>,
}

impl<T> Default for Scan<T> {
    fn default() -> Self {
        Self { cursor: Cursor::default(), ties: Vec::new() }
    }
}

impl<T> Scan<T> {
    /// Copies out the next live entry.
    pub(crate) fn next<K: Eq, V>(
        &mut self,
        engine: &Engine<K, V>,
        copy: impl Fn(&K, &V) -> T,
    ) -> Option<T> {
        while let Some((item, deadline)) = self.ties.pop() {
            if deadline == Deadline::NEVER || !deadline.has_passed(engine.time().now()) {
                return Some(item);
            }
        }
        let view = engine.view(Scope::AllKeys);
        while !self.cursor.is_done() {
            let live = engine.scan_live(&view, &mut self.cursor).into_iter();
            let mut entries = live.map(|found| engine.entry(&view, found.node()));
            let Some(first) = entries.next() else { continue };
            for tie in entries.take_while(|entry| entry.hash() == first.hash()) {
                let deadline = tie.deadlines().map_or(Deadline::NEVER, Deadlines::deadline);
                self.ties.push((copy(tie.key(), tie.value()), deadline));
            }
            self.cursor = Cursor::after(first.hash());
            return Some(copy(first.key(), first.value()));
        }
        None
    }
}

impl<K: Eq, V> Engine<K, V> {
    /// The live entries from `cursor` to the end of its bucket, in hash order, each key once. The view's
    /// scope is all keys.
    pub(super) fn scan_live<'p>(&self, view: &'p View<'_>, cursor: &mut Cursor) -> Vec<Found<'p>> {
        let mut entries: Vec<Found<'p>> = Vec::new();
        for found in view.scan(cursor) {
            let hash = found.node().hash();
            let key = self.entry(view, found.node()).key();
            let is_same =
                |node: NodeRef<'p>| node.hash() == hash && self.entry(view, node).key() == key;
            let live = if self.has_expired(found.node()) {
                // It may have been overwritten just before it expired.
                self.raw.locate_slow(view, hash, &is_same).live()
            } else {
                Some(found)
            };
            entries.extend(live.filter(|_| !entries.iter().any(|seen| is_same(seen.node()))));
        }
        entries.sort_unstable_by_key(|found| found.node().hash());
        entries
    }
}
