//! Which entries have which tags.
//!
//! A key's entries are listed in one *stripe*. A write holds the stripe's mutex while it checks the log, links its entry and
//! lists that. An invalidation enters the log, and then looks in every stripe. So either it finds the entry, or the write
//! finds it in the log. No user code runs under these mutexes.

use std::collections::BTreeMap;
use std::ops::Range;

use crossbeam_utils::CachePadded;

use super::log::{Log, LogMark};
use super::tag::{OwnTags, Tag};
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Mutex, MutexGuard, lock, sized};

const STRIPES: usize = sized(16, 1);
/// How many entries an invalidation removes under one guard.
const BATCH: usize = sized(256, 1);

/// One stored value or absence. Another may have the same address once this one has been [forgotten](TagIndex::forget).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EntryId {
    pub(crate) address: usize,
    pub(crate) hash: KeyHash,
}

/// An entry's tags. Those that it was given for itself come first.
#[derive(Clone, Default)]
pub(crate) struct EntryTags {
    all: Box<[Tag]>,
    own_count: usize,
}

impl EntryTags {
    pub(crate) fn new(own: OwnTags, by_function: &[Tag]) -> Self {
        Self {
            all: own.iter().chain(by_function.iter().copied()).collect(),
            own_count: own.iter().count(),
        }
    }

    pub(crate) fn all(&self) -> &[Tag] {
        &self.all
    }
}

/// An entry's place in the order in which its stripe listed them.
type Serial = u64;

#[derive(Default)]
pub(crate) struct Stripe {
    by_entry: BTreeMap<EntryId, (Serial, EntryTags)>,
    by_tag: BTreeMap<(Tag, Serial), EntryId>,
    next_serial: Serial,
}

impl Stripe {
    pub(crate) fn tags_of(&self, entry: EntryId) -> &[Tag] {
        self.by_entry.get(&entry).map_or(&[], |(_, tags)| tags.all())
    }

    pub(crate) fn own_tags_of(&self, entry: EntryId) -> OwnTags {
        self.by_entry
            .get(&entry)
            .map_or(OwnTags::NONE, |(_, tags)| tags.all[..tags.own_count].iter().copied().collect())
    }

    pub(crate) fn list(&mut self, entry: EntryId, tags: EntryTags) {
        if !tags.all.is_empty() {
            let serial = self.next_serial;
            self.next_serial += 1;
            self.by_tag.extend(tags.all.iter().map(|tag| ((*tag, serial), entry)));
            self.by_entry.insert(entry, (serial, tags));
        }
    }
}

#[derive(Default)]
pub(crate) struct TagIndex {
    stripes: [CachePadded<Mutex<Stripe>>; STRIPES],
    log: Log,
}

impl TagIndex {
    pub(crate) fn lock(&self, hash: KeyHash) -> MutexGuard<'_, Stripe> {
        lock(&self.stripes[hash.0 as usize & (STRIPES - 1)])
    }

    /// Takes an entry that has left the cache off its lists. Its memory must not be used again before this.
    pub(crate) fn forget(&self, entry: EntryId) {
        let mut stripe = self.lock(entry.hash);
        let (serial, tags) = stripe.by_entry.remove(&entry).unwrap_or_default();
        for tag in tags.all {
            stripe.by_tag.remove(&(tag, serial));
        }
    }

    pub(crate) fn mark(&self) -> LogMark {
        self.log.mark()
    }

    /// The mark just before the first invalidation of any of `tags` that work which began at `since` overlaps.
    pub(crate) fn first_cover(&self, since: LogMark, tags: &[Tag]) -> Option<LogMark> {
        self.log.first_cover(since, tags)
    }

    /// Invalidates a tag. `remove` is given a function that lists the next few of its entries, and must remove those. It takes
    /// a guard before it calls that function, so that no listed address is used again meanwhile.
    pub(crate) fn invalidate(
        &self,
        tag: Tag,
        mut remove: impl FnMut(&mut dyn FnMut() -> Vec<EntryId>),
    ) {
        let _under_way = self.log.begin(tag);
        for listed_under in [tag, Tag::ANY] {
            // Entries stay listed until they have left, so that another invalidation of the tag cannot end before that.
            let mut stripes = self.stripes.iter().peekable();
            // The serials that are left to visit in this stripe. Entries that are listed later must not keep us here for ever.
            let mut left: Option<Range<Serial>> = None;
            while stripes.peek().is_some() {
                remove(&mut || {
                    let mut batch = Vec::new();
                    while let Some(stripe) = stripes.peek() {
                        let stripe = lock(stripe);
                        let Range { start, end } = left.take().unwrap_or(0..stripe.next_serial);
                        for ((_, serial), entry) in
                            stripe.by_tag.range((listed_under, start)..(listed_under, end))
                        {
                            if batch.len() == BATCH {
                                left = Some(*serial..end);
                                return batch;
                            }
                            batch.push(*entry);
                        }
                        stripes.next();
                    }
                    batch
                });
            }
        }
    }
}
