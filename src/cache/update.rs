//! `Cache::update` and its async twin.

use std::hash::{BuildHasher, Hash};
use std::pin::pin;

use equivalent::Equivalent;

use super::handle::Cache;
use crate::engine::IfAbsent;
use crate::options::{Op, WithOptions};
use crate::outcome::Updated;
use crate::sys::runtime::{RunningOn, block_on};

impl<K: Send + Sync + 'static, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Keeps, replaces or removes the key's value, as `decide` says on being given a clone of it.
    ///
    /// `decide` runs exactly once, may take its time and may fail. It returns an [`Op`], or a pair of that
    /// and the [`Options`](crate::Options) for a new value. As with [`compute`](Self::compute), the call counts as a
    /// use, and the entry keeps its pin, a deadline of its own, and its weight unless there is a weigher.
    ///
    /// Updates of one key take turns, so each sees what the last one stored. Nothing else waits for them. `decide` may
    /// change the source, so a load of the key that ends meanwhile is not stored. Unless `decide` keeps the value or
    /// fails, neither is any other load or refresh that overlaps it.
    ///
    /// Two updates whose functions update each other's keys wait for ever. A listener that is called during a load or an
    /// update may itself call `update`. That call skips the key's queue, to avoid a deadlock. It races with the running
    /// update, and whichever finishes second is superseded.
    ///
    /// To keep a deadline that the cache gave the entry too, use [`Options::keep_ttl`](crate::Options::keep_ttl), and to
    /// keep neither kind, [`renew_ttl`](crate::Options::renew_ttl).
    ///
    /// If the key is written or removed meanwhile, or its value expires or is evicted, the result is not stored and
    /// the outcome is [`Superseded`](crate::Computed::Superseded).
    ///
    /// On a bus, the peers drop the key unless `decide` keeps its value or fails.
    ///
    /// For a function that is quick and can safely run again, [`compute`](Self::compute) is cheaper, and is never
    /// superseded.
    ///
    /// # Errors
    ///
    /// The error of `decide`. The key keeps its value, as it does after a panic. Any update ends a cached absence.
    ///
    /// # Panics
    ///
    /// If `decide` updates the key that it is updating.
    ///
    /// # Examples
    ///
    /// However many callers find that a token was refused, one of them gets a new one:
    ///
    /// ```
    /// use secondhand::{Cache, Op};
    ///
    /// # fn log_in() -> std::io::Result<String> { Ok("new".to_owned()) }
    /// let tokens = Cache::<String, String>::new(100);
    /// let refused = "old".to_owned();
    /// tokens.insert("billing".to_owned(), refused.clone());
    ///
    /// let updated = tokens.update("billing", |token| match token {
    ///     Some(token) if token != refused => Ok(Op::Keep),
    ///     _ => log_in().map(Op::Insert),
    /// })?;
    /// assert_eq!(updated.value.as_deref(), Some("new"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn update<Q, T, E>(
        &self,
        key: &Q,
        decide: impl FnOnce(Option<V>) -> Result<T, E>,
    ) -> Result<Updated<V>, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        T: Into<WithOptions<Op<V>>>,
    {
        block_on(self.update_async(key, |value| std::future::ready(decide(value))))
    }

    /// The async twin of [`update`](Self::update). If this future is dropped, the key keeps its value, and
    /// the next update has its turn.
    ///
    /// ```
    /// use secondhand::{Cache, Op, Options};
    ///
    /// # async fn record_visit() -> std::io::Result<()> { Ok(()) }
    /// # pollster::block_on(async {
    /// let visits = Cache::<String, u32>::new(100);
    /// let updated = visits.update_async("home", async |count| {
    ///     record_visit().await?;
    ///     Ok::<_, std::io::Error>((Op::Insert(count.unwrap_or(0) + 1), Options::new().keep_ttl()))
    /// });
    /// assert_eq!(updated.await.unwrap().value, Some(1));
    /// # });
    /// ```
    pub async fn update_async<Q, F, T, E>(
        &self,
        key: &Q,
        decide: impl FnOnce(Option<V>) -> F,
    ) -> Result<Updated<V>, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        F: Future<Output = Result<T, E>>,
        T: Into<WithOptions<Op<V>>>,
    {
        let request = self.request(self.hash(key), key, IfAbsent::Displace);
        let update = self.engine.begin_update(&request).await;
        let without_turn = RunningOn::default();
        let (op, options) = {
            let running_on = update.running_on().unwrap_or(&without_turn);
            let deciding = pin!({
                let _running = running_on.enter();
                decide(update.value().cloned())
            });
            let WithOptions(op, options) = running_on.run(deciding).await?.into();
            (op, options)
        };
        let publisher = self.publisher().filter(|_| !matches!(op, Op::Keep));
        let _change = publisher.map(|publisher| publisher.begin_change(request.hash));
        let updated = update.finish(&request, op, options);
        // The source may have changed, so peers are told whatever became of the result here.
        if let Some(publisher) = publisher {
            publisher.publish(&key.to_owned().into());
        }
        Ok(updated)
    }
}
