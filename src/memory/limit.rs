//! Giving a builder its limit.

use std::sync::Arc;

use get_size2::GetSize;

use super::budget::{Kind, MemoryLimit};
use super::weigh::{HeapSize, owned_by, rounded, weigh_in_bytes};
use crate::cache::{Builder, JoinBudget};
use crate::engine::Settings;

impl<K: Send + Sync + 'static, V: Send + Sync + 'static, S> Builder<K, V, S> {
    /// Limits the cache's memory to a number of bytes, or to its share of a [`MemoryBudget`](crate::MemoryBudget). This
    /// takes the place of a capacity and a weigher, so `capacity` and `weight` are then in bytes. Needs the feature `memory`.
    ///
    /// It counts each key and value, what they own, and the cache's own cost for the entry. Sizes come from the trait `GetSize`
    /// of the crate `get-size2`, which you can derive. For other types, use [`max_memory_with`](Self::max_memory_with).
    ///
    /// A value is measured when it is stored, so one that grows behind a lock is not measured again. An `Arc` that several
    /// entries share counts in each. A `Bytes` counts its length, although it may keep a larger buffer alive, and a `BTreeMap`
    /// counts only the places that it has filled. `GetSize` takes a value's `Mutex`, so do not hold that while you store it.
    ///
    /// A weight in [`Options`](crate::Options) is taken as the entry's whole size. The functions for tags and expiry are called
    /// once more for each value, to weigh it. A life from `set_ttl`, and the tags that `compute` or `update` keeps, are not weighed. On a budget, `initial_capacity` has no effect.
    ///
    /// `build` panics if the cache also has `max_capacity` or a weigher.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use get_size2::GetSize;
    ///
    /// #[derive(GetSize)]
    /// struct User {
    ///     name: String,
    ///     roles: Vec<String>,
    /// }
    ///
    /// let users = secondhand::Cache::builder().max_memory(64 << 20).build();
    /// users.insert(7_u64, Arc::new(User { name: "Ada".to_owned(), roles: Vec::new() }));
    /// assert!((100..300).contains(&users.weight()));
    /// ```
    pub fn max_memory(self, limit: impl Into<MemoryLimit>) -> Self
    where
        K: GetSize,
        V: GetSize,
    {
        self.limit_memory(
            limit.into(),
            Arc::new(|key, value| owned_by(key).saturating_add(owned_by(value))),
        )
    }

    /// As [`max_memory`](Self::max_memory), with a function that says how many bytes a key and its value own on the heap.
    /// It leaves out their own `size_of`. Needs the feature `memory`.
    ///
    /// ```
    /// use secondhand::{Cache, json_heap_size};
    ///
    /// let documents = Cache::<String, serde_json::Value>::builder()
    ///     .max_memory_with(64 << 20, |id, document| id.capacity() + json_heap_size(document))
    ///     .build();
    /// # assert_eq!(documents.capacity(), Some(64 << 20));
    /// ```
    pub fn max_memory_with(
        self,
        limit: impl Into<MemoryLimit>,
        heap_size: impl Fn(&K, &V) -> usize + Send + Sync + 'static,
    ) -> Self {
        self.limit_memory(limit.into(), Arc::new(move |key, value| rounded(heap_size(key, value))))
    }

    fn limit_memory(self, limit: MemoryLimit, owned: HeapSize<K, V>) -> Self {
        self.limited_by(Arc::new(move |settings, has_refresh| {
            assert!(
                settings.raw.capacity.is_none() && settings.weigher.is_none(),
                "`max_memory` takes the place of `max_capacity` and `weigher`, so a cache cannot have it with either"
            );
            weigh_in_bytes(settings, has_refresh, limit.most_bytes(), Arc::clone(&owned));
            apply(&limit, settings)
        }))
    }

    /// For a cache whose weigher counts bytes already. Its capacity is the most that it gets.
    #[cfg(feature = "http")]
    pub(crate) fn within(self, limit: MemoryLimit) -> Self {
        self.limited_by(Arc::new(move |settings, _| apply(&limit, settings)))
    }
}

fn apply<K, V>(limit: &MemoryLimit, settings: &mut Settings<K, V>) -> Option<JoinBudget<K, V>>
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    let ceiling = settings.raw.capacity.unwrap_or(u64::MAX);
    let (budget, terms) = match limit.kind.clone() {
        Kind::Bytes(bytes) => {
            settings.raw.capacity = Some(bytes.min(ceiling));
            return None;
        }
        Kind::Share(budget) => (budget, limit.terms),
    };
    let ghosts = budget.pool().new_ghosts();
    settings.raw.capacity = Some(0);
    settings.raw.observer = Some(Arc::clone(&ghosts) as _);
    Some(Box::new(move |engine| {
        Box::new(budget.pool().join(Arc::clone(engine) as _, ghosts, terms, ceiling))
    }))
}
