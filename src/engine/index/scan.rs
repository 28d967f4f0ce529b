//! Going over every node, a bucket at a time, in a way that survives resizing between steps.
//!
//! Buckets are in hash order in every table, so a position is a hash. Each hash is covered by one
//! step, and a key that is present throughout is seen by that step.

use super::find::Found;
use super::view::View;
use crate::sys::hash::KeyHash;

/// The lowest hash that a scan has yet to cover. It holds no guard.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cursor(u64);

impl Cursor {
    pub(crate) fn at(hash: KeyHash) -> Self {
        Self(hash.0.into())
    }

    pub(crate) fn after(hash: KeyHash) -> Self {
        Self(u64::from(hash.0) + 1)
    }

    pub(crate) fn position(self) -> u64 {
        self.0
    }

    pub(crate) fn is_done(self) -> bool {
        self.0 > u32::MAX.into()
    }
}

impl View<'_> {
    /// Returns the nodes from `cursor` to the end of its bucket, and moves it there.
    ///
    /// The slots are read one at a time, so a key that leaves and returns meanwhile may be seen
    /// twice.
    pub(crate) fn scan<'p>(
        &'p self,
        cursor: &mut Cursor,
    ) -> impl Iterator<Item = Found<'p>> + use<'p> {
        let from = KeyHash(u32::try_from(cursor.0).expect("the scan has not ended"));
        let mut home = self.root().home(from);
        let mut end = home.end();
        while home.control().is_moved() {
            home = home.table.successor().home(from);
            // A merged bucket speaks only for those of its sources that are marked as moved.
            end = end.min(home.end());
        }
        let covered = cursor.0..end;
        cursor.0 = end;
        home.words(&self.guard)
            .filter_map(move |(place, word)| Found::new(home, place, word))
            .filter(move |found| covered.contains(&found.hash().0.into()))
    }

    /// Takes up to `buckets` steps of [`View::scan`].
    pub(crate) fn scan_some<'p>(&'p self, cursor: &mut Cursor, buckets: usize) -> Vec<Found<'p>> {
        let mut found = Vec::new();
        for _ in 0..buckets {
            if cursor.is_done() {
                break;
            }
            found.extend(self.scan(cursor));
        }
        found
    }
}
