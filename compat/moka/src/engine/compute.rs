//! Changing a key's value with a function that runs once, in turn with others for that key.

use std::convert::Infallible;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use super::cache::Engine;
use super::expiry::Stored;
use super::key::{GivenKey, Key};

use crate::entry::Entry;
use crate::ops::compute::{CompResult, Op};

/// What to do if another call has the key's turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfBusy {
    Wait,
    #[cfg(feature = "future")]
    GiveUp,
}

impl<K, V, S> Engine<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Runs `work` in the key's turn. Returns `None` if it gives up.
    ///
    /// The turn is that of secondhand's `update`. But an update is void if a plain write overlaps it, whereas moka's
    /// compute always takes effect. So `work` does its own writing, and its result ends the update as an error.
    async fn in_turn<F: Future>(
        &self,
        key: &Key<K>,
        if_busy: IfBusy,
        work: Pin<&mut F>,
    ) -> Option<F::Output> {
        let has_started = AtomicBool::new(false);
        let mut update = pin!(self.cache.update_async(key, |_| {
            has_started.store(true, Relaxed);
            async { Err::<secondhand::Op<Stored<V>>, _>(work.await) }
        }));
        let update = poll_fn(|context| match update.as_mut().poll(context) {
            Poll::Pending if if_busy != IfBusy::Wait && !has_started.load(Relaxed) => {
                Poll::Ready(None)
            }
            poll => poll.map(Result::err),
        });
        update.await
    }

    /// `to_op` translates the result of the caller's kind of function.
    pub(crate) async fn try_compute<F: Future, E>(
        &self,
        key: impl GivenKey<K>,
        if_busy: IfBusy,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
        to_op: fn(F::Output) -> Result<Op<V>, E>,
    ) -> Result<CompResult<K, V>, E> {
        let key = &Key(key.into_shared());
        let shared = || Arc::clone(&key.0);
        let existing = |value| Entry::existing(shared(), value);
        let keep = |old: Option<V>| {
            old.map_or_else(
                || CompResult::StillNone(shared()),
                |old| CompResult::Unchanged(existing(old)),
            )
        };
        let compute = pin!(async move {
            let old = self.get(&*key.0);
            let op = to_op(decide(old.clone().map(existing)).await)?;
            Ok(match op {
                Op::Nop => keep(old),
                Op::Put(value) => {
                    self.put(key.clone(), value.clone());
                    match old {
                        Some(_) => CompResult::ReplacedWith(Entry::replacement(shared(), value)),
                        None => CompResult::Inserted(Entry::fresh(shared(), value)),
                    }
                }
                Op::Remove => match self.cache.remove(key) {
                    Some(removed) => CompResult::Removed(existing(removed.value)),
                    None => CompResult::StillNone(shared()),
                },
            })
        });
        let computed = self.notifying(pin!(self.in_turn(key, if_busy, compute))).await;
        computed.unwrap_or_else(|| Ok(keep(self.get(&*key.0))))
    }

    pub(crate) async fn compute<F: Future>(
        &self,
        key: impl GivenKey<K>,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
        to_op: fn(F::Output) -> Result<Op<V>, Infallible>,
    ) -> CompResult<K, V> {
        let Ok(result) = self.try_compute(key, IfBusy::Wait, decide, to_op).await;
        result
    }
}
