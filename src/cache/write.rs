//! Writing one entry.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::handle::Cache;
use crate::engine::{InsertMode, KeyArgument};
use crate::options::{Op, Options};
use crate::outcome::{Computed, Inserted};
use crate::sys::time::Span;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Stores a value, and evicts other entries until it fits.
    ///
    /// It takes the place of the key's entry altogether: it has a new time to live, and is not
    /// pinned. Only the entry's place in the order of eviction is kept. On a bus, the peers drop their copies.
    ///
    /// ```
    /// use secondhand::{Cache, Inserted};
    ///
    /// let cache = Cache::builder().max_capacity(5).weigher(|_, text: &&str| text.len() as u64).build();
    /// assert_eq!(cache.insert(1, "one"), Inserted::New);
    /// assert_eq!(cache.insert(1, "three"), Inserted::Replaced);
    /// assert_eq!(cache.insert(1, "eleven"), Inserted::TooHeavy);
    /// assert_eq!(cache.get(&1), None);
    /// ```
    pub fn insert(&self, key: K, value: V) -> Inserted {
        if self.inserts_simply {
            return self.engine.insert_simply(self.hash(&key), key, value);
        }
        self.insert_by_rules(key, value)
    }

    #[inline(never)]
    fn insert_by_rules(&self, key: K, value: V) -> Inserted {
        self.store(key, value, Options::new())
    }

    /// As [`insert`](Self::insert), with a time to live, a weight or a pin of its own.
    #[inline(never)]
    pub fn insert_with(&self, key: K, value: V, options: Options) -> Inserted {
        self.store(key, value, options)
    }

    #[inline(always)]
    fn store(&self, key: K, value: V, options: Options) -> Inserted {
        // The key is published only after it is stored. Otherwise two nodes that write it at once could each receive
        // the other's message too early, and keep different values.
        let hash = self.hash(&key);
        let publication = self.publisher().map(|publisher| publisher.prepare(hash, &key));
        let options = options.for_call(self.temperature);
        let inserted = self.engine.insert(hash, key, value, options, InsertMode::Overwrite);
        if let Some(publish) = publication {
            publish();
        }
        inserted
    }

    /// Stores a value unless the key has a live one, in which case it returns
    /// [`Inserted::Present`]. Of several threads that race, one succeeds.
    pub fn insert_if_absent(&self, key: K, value: V) -> Inserted {
        let hash = self.hash(&key);
        let publication = self.publisher().map(|publisher| publisher.prepare(hash, &key));
        let options = Options::new().for_call(self.temperature);
        let inserted = self.engine.insert(hash, key, value, options, InsertMode::IfAbsent);
        if let Some(publish) = publication.filter(|_| inserted != Inserted::Present) {
            publish();
        }
        inserted
    }

    /// Keeps, replaces or removes the key's value, as `decide` says on seeing it, in one atomic step.
    ///
    /// No lock is held, so `decide` runs again whenever the entry changes under it. It should have
    /// no side effects that cannot be repeated, and must not itself write this key each time it
    /// runs. For a function that must run once, use [`update`](Self::update).
    ///
    /// The call counts as a use, even if it keeps the value. A new value keeps the old one's pin. It also keeps a
    /// deadline that the entry was given for itself, and its weight unless the cache has a weigher. A time to live that
    /// came from the cache's rules starts again.
    ///
    /// ```
    /// use secondhand::{Cache, Op};
    ///
    /// let visits = Cache::new(100);
    /// for _ in 0..3 {
    ///     visits.compute("home", |count| Op::Insert(count.map_or(1, |count| count + 1)));
    /// }
    /// assert_eq!(visits.get("home"), Some(3));
    /// ```
    pub fn compute(&self, key: K, decide: impl FnMut(Option<&V>) -> Op<V>) -> Computed {
        self.compute_with(key, Options::new(), decide)
    }

    /// As [`compute`](Self::compute), with options for a new value.
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, Op, Options};
    ///
    /// // The count ends a minute after the first request, however many follow.
    /// let (requests, window) = (Cache::new(100), Options::new().ttl(Duration::from_secs(60)).keep_ttl());
    /// for _ in 0..3 {
    ///     requests.compute_with("client", window, |count| Op::Insert(count.map_or(1, |count| count + 1)));
    /// }
    /// assert_eq!(requests.get("client"), Some(3));
    /// ```
    pub fn compute_with(
        &self,
        key: K,
        options: Options,
        mut decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Computed {
        let hash = self.hash(&key);
        let publication = self.publisher().map(|publisher| publisher.prepare(hash, &key));
        let options = options.for_call(self.temperature);
        let mut is_change = false;
        let computed =
            self.engine.compute(hash, KeyArgument::<K, K>::Owned(key), options, |current| {
                let op = decide(current);
                is_change = !matches!(op, Op::Keep);
                op
            });
        if let Some(publish) = publication.filter(|_| is_change) {
            publish();
        }
        computed
    }

    /// As [`compute_with`](Self::compute_with), for a borrowed key and a function that has a result. It returns the result
    /// of the run that took effect. The key is copied only if a value is stored.
    ///
    /// ```
    /// use secondhand::{Cache, Op, Options};
    ///
    /// let tickets = Cache::<String, u32>::new(100);
    /// let next = |last: Option<&u32>| {
    ///     let number = last.map_or(1, |last| last + 1);
    ///     (Op::Insert(number), number)
    /// };
    /// assert_eq!(tickets.compute_returning("desk", Options::new(), next).0, 1);
    /// assert_eq!(tickets.compute_returning("desk", Options::new(), next).0, 2);
    /// ```
    pub fn compute_returning<Q, R>(
        &self,
        key: &Q,
        options: Options,
        mut decide: impl FnMut(Option<&V>) -> (Op<V>, R),
    ) -> (R, Computed)
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let to_owned = |key: &Q| key.to_owned().into();
        let options = options.for_call(self.temperature);
        let hash = self.hash(key);
        let peers = self.publisher().map(|publisher| (publisher, publisher.begin_change(hash)));
        let mut last = None;
        let computed =
            self.engine.compute(hash, KeyArgument::Borrowed(key, to_owned), options, |current| {
                let (op, result) = decide(current);
                last = Some((result, !matches!(op, Op::Keep)));
                op
            });
        let (result, is_change) = last.expect("the function runs at least once");
        if let Some((publisher, _change)) = peers.filter(|_| is_change) {
            publisher.publish(&to_owned(key));
        }
        (result, computed)
    }

    /// Gives the key's value a new time to live, counted from now, or none for `None`. Returns
    /// false if it has no live value.
    ///
    /// On a bus this changes only how long this cache keeps its copy, unless the time is zero, which is a removal. It
    /// cannot lengthen the life of a value that may have missed an invalidation.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let cache = secondhand::Cache::new(100);
    /// cache.insert("key", 1);
    /// assert!(cache.set_ttl("key", Duration::from_secs(60)));
    /// assert!(cache.set_ttl("key", None));
    /// assert_eq!(cache.get_with_ttl("key"), Some((1, None)));
    /// ```
    pub fn set_ttl<Q>(&self, key: &Q, ttl: impl Into<Option<Duration>>) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let span = Span::new(ttl.into());
        let hash = self.hash(key);
        let publisher = self.publisher().filter(|_| span == Span::ZERO);
        let _change = publisher.map(|publisher| publisher.begin_change(hash));
        let is_set = self.engine.set_ttl(hash, |stored| key.equivalent(stored), span);
        if let Some(publisher) = publisher {
            publisher.publish_borrowed(key);
        }
        is_set
    }

    /// Pins the key's entry, so that it is not evicted, or unpins it. Returns false if it has no
    /// live value, or if entries that are being pinned at the same time leave it no room.
    pub fn set_pinned<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q, pinned: bool) -> bool {
        self.engine.set_pinned(self.hash(key), |stored| key.equivalent(stored), pinned)
    }
}
