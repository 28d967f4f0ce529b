//! What operations report.

use std::fmt;

/// What became of a value that was offered to the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Inserted {
    /// It was stored, and the key had no live value.
    New,
    /// It was stored in place of the key's value.
    Replaced,
    /// It weighs more than the whole capacity, or than
    /// [`max_entry_weight`](crate::Builder::max_entry_weight). It was dropped, and so was the key's older value.
    TooHeavy,
    /// It does not fit beside the pinned entries. It was dropped, and so was the key's older value.
    NoRoom,
    /// It was dropped, because [`insert_if_absent`](crate::Cache::insert_if_absent) found a value.
    Present,
    /// It was dropped, because the key was written or removed after its
    /// [`Permit`](crate::Permit) was given, or is being [updated](crate::Cache::update), or one of its tags was invalidated.
    Superseded,
    /// It has more than 64 tags or more than four from its `Options`, or the cache does not
    /// [allow tags](crate::Builder::allow_tags). It was dropped, and so was the key's older value.
    TagsRefused,
}

impl Inserted {
    /// Whether the value went into the cache.
    #[must_use]
    pub fn is_stored(self) -> bool {
        matches!(self, Self::New | Self::Replaced)
    }
}

/// What [`compute`](crate::Cache::compute) or [`update`](crate::Cache::update) did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Computed {
    /// The function chose to keep what was there, or to remove a key that was absent.
    Unchanged,
    /// The function gave a value, with this result.
    Inserted(Inserted),
    /// The key's value was removed.
    Removed,
    /// Nothing was changed, because the key no longer held what the update had seen.
    Superseded,
}

/// The result of [`update`](crate::Cache::update).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Updated<V> {
    /// The value that the function gave or kept, even if it was not stored. It is `None` if the function
    /// chose to remove the value, or there was none to keep.
    pub value: Option<V>,
    /// What became of the key.
    pub outcome: Computed,
}

/// The answer of [`fetch`](crate::Cache::fetch).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fetched<V> {
    /// A live value from the cache, or one that has just been loaded.
    Fresh(V),
    /// A value that has expired, given because the source is failing or slow.
    Stale(V),
    /// The source has no value for the key.
    Absent,
}

impl<V> Fetched<V> {
    /// The value, whether fresh or stale.
    #[must_use]
    pub fn into_value(self) -> Option<V> {
        match self {
            Self::Fresh(value) | Self::Stale(value) => Some(value),
            Self::Absent => None,
        }
    }

    /// Whether the value has expired.
    #[must_use]
    pub fn is_stale(&self) -> bool {
        matches!(self, Self::Stale(_))
    }
}

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It was removed by `remove`, `invalidate`, `remove_if`, `compute`, `update`, `invalidate_keys`, `invalidate_tag`,
    /// `retain` or `clear`, or by a refresh.
    Explicit,
    /// Another value was written for its key, whether or not that one was stored.
    Replaced,
    /// Its time to live or to idle ran out. A value past its deadline always leaves for this
    /// cause, whatever takes it out.
    Expired,
    /// It made room for others, or [`evict`](crate::Cache::evict) chose it.
    Evicted,
    /// Another cache on its bus invalidated it, or messages that might have done so were lost. A value that is
    /// kept as stale after such a loss, or that is doubted until its time runs out, leaves as `Expired`.
    Remote,
}

impl RemovalCause {
    /// Whether the cache removed the value of its own accord: it expired, or was evicted.
    #[must_use]
    pub fn was_evicted(self) -> bool {
        matches!(self, Self::Expired | Self::Evicted)
    }
}

/// The variant's name in lower case, as in the label of a metric.
impl fmt::Display for RemovalCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Explicit => "explicit",
            Self::Replaced => "replaced",
            Self::Expired => "expired",
            Self::Evicted => "evicted",
            Self::Remote => "remote",
        })
    }
}
