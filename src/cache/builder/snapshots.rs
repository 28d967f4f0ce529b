//! The settings that say which snapshots a cache accepts.

use super::{Builder, Cache};

#[derive(Clone, Default)]
pub(crate) struct SnapshotSettings {
    pub(crate) schema_version: u64,
    pub(crate) allows_added_fields: bool,
    pub(crate) is_trusted: bool,
    pub(crate) former_names: Vec<String>,
    /// Oldest first.
    pub(crate) renamed_types: Vec<RenamedType>,
}

#[derive(Clone)]
pub(crate) struct RenamedType {
    pub(crate) old: String,
    pub(crate) new: String,
}

impl<K, V, S> Cache<K, V, S> {
    pub(crate) fn snapshot_settings(&self) -> &SnapshotSettings {
        &self.handle.snapshots
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// Sets a version for the meaning of the keys and values, which is 0 by default. Needs the feature `serde`.
    ///
    /// A snapshot records it, and a cache with another version refuses that snapshot whole. Raise it for a
    /// change that the types do not show, such as a plain `u32` that goes from dollars to cents.
    ///
    /// ```
    /// use secondhand::{Cache, SnapshotErrorKind};
    ///
    /// let mut snapshot = Vec::new();
    /// Cache::<String, u32>::builder().schema_version(1).build().save(&mut snapshot)?;
    ///
    /// let in_cents = Cache::<String, u32>::builder().schema_version(2).build();
    /// assert_eq!(in_cents.restore(&snapshot[..]).unwrap_err().kind(), SnapshotErrorKind::SchemaMismatch);
    /// # Ok::<(), secondhand::SnapshotError>(())
    /// ```
    pub fn schema_version(mut self, version: u64) -> Self {
        self.settings.raw.snapshots.schema_version = version;
        self
    }

    /// Restores keys and values whose types have gained a field since the save, if that field is an `Option` or has
    /// `#[serde(default)]`. It gets its default. Needs the feature `serde`.
    ///
    /// Without this such a snapshot is refused, because the default may be untrue: a user who was saved before there
    /// was a field `banned_until` would be served as not banned.
    pub fn allow_added_fields(mut self) -> Self {
        self.settings.raw.snapshots.allows_added_fields = true;
        self
    }

    /// Lets restored entries keep their whole lives in a cache on a bus, although they have missed every invalidation
    /// since the save. Needs the feature `serde`.
    ///
    /// Use it if rows never change, or if their time to live is short enough. Without it, a restored entry is fresh
    /// only until the broker's stall time-out has passed since the save.
    pub fn trust_snapshots(mut self) -> Self {
        self.settings.raw.snapshots.is_trusted = true;
        self
    }

    /// Restores snapshots that this cache saved under an earlier [`name`](Self::name). Call it once for each such
    /// name. Needs the feature `serde`.
    ///
    /// ```
    /// use secondhand::Cache;
    ///
    /// let mut snapshot = Vec::new();
    /// Cache::<u64, String>::builder().name("users").build().save(&mut snapshot)?;
    ///
    /// let members = Cache::<u64, String>::builder().name("members");
    /// assert!(members.clone().build().restore(&snapshot[..]).is_err());
    /// assert!(members.former_name("users").build().restore(&snapshot[..]).is_ok());
    /// # Ok::<(), secondhand::SnapshotError>(())
    /// ```
    pub fn former_name(mut self, name: impl Into<String>) -> Self {
        self.settings.raw.snapshots.former_names.push(name.into());
        self
    }

    /// Restores what was saved as the type `old` into the type `new`, wherever that is in a key or value. The fields
    /// must still match. Call it once for each rename, oldest first. Needs the feature `serde`.
    ///
    /// A name has no path and no parameters. The empty name stands for the types of the standard library, so
    /// `renamed_type("", "UserId")` lets a `u64` become a `UserId(u64)`.
    ///
    /// ```
    /// use secondhand::Cache;
    /// use serde::{Deserialize, Serialize};
    ///
    /// #[derive(Serialize, Deserialize)]
    /// struct Dollars(u32);
    /// #[derive(Serialize, Deserialize)]
    /// struct Usd(u32);
    ///
    /// let prices = Cache::new(100);
    /// prices.insert(1, Dollars(5));
    /// let mut snapshot = Vec::new();
    /// prices.save(&mut snapshot)?;
    ///
    /// let next = Cache::<u32, Usd>::builder().renamed_type("Dollars", "Usd").build();
    /// assert_eq!(next.restore(&snapshot[..])?.stored, 1);
    /// # Ok::<(), secondhand::SnapshotError>(())
    /// ```
    pub fn renamed_type(mut self, old: impl Into<String>, new: impl Into<String>) -> Self {
        let renamed = RenamedType { old: old.into(), new: new.into() };
        self.settings.raw.snapshots.renamed_types.push(renamed);
        self
    }
}
