//! The names of one cache's keys in Redis.

use std::sync::Arc;

use serde_json::value::RawValue;

use crate::bus::codec::text;

/// A part of every cache's keys, which are in one hash slot.
pub(super) type Partition = u32;

/// How many partitions there are.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Layout {
    OneServer,
    Cluster,
}

impl Layout {
    pub(super) fn partitions(self) -> Partition {
        if self == Self::Cluster { 64 } else { 1 }
    }

    /// How many invalidations of tags each partition remembers.
    pub(super) fn max_tags(self) -> u32 {
        if self == Self::Cluster { 4_096 } else { 65_536 }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Keyspace {
    /// Each name has its length in front, so that no key of one cache is also another's.
    names: Arc<str>,
    pub(super) layout: Layout,
}

/// The place of one cache key.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) partition: Partition,
    pub(super) key: Arc<str>,
}

impl Keyspace {
    /// It has no entries, and is used to see whether Redis works.
    pub(super) fn of_channel(channel: &str, layout: Layout) -> Self {
        Self { names: format!("{}:{channel}", channel.len()).into(), layout }
    }

    pub(super) fn of_cache(&self, name: &str) -> Self {
        Self { names: format!("{}/{}:{name}", self.names, name.len()).into(), layout: self.layout }
    }

    /// Redis hashes only what is in the first braces, so no name or key can change the slot.
    pub(super) fn state(&self, partition: Partition) -> String {
        format!("secondhand:{{{partition}}}:{}", self.names)
    }

    pub(super) fn entry(&self, key: &RawValue) -> Entry {
        let key = text(key);
        let partition = crc32fast::hash(key.as_bytes()) % self.layout.partitions();
        Entry { partition, key: format!("{}/{key}", self.state(partition)).into() }
    }
}
