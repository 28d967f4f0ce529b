//! Changing a key's value with a function that runs once, in turn with others for that key.

use std::convert::Infallible;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use super::cache::Engine;
use super::expiry::Stored;
use super::key::{GivenKey, Key, Query};

use crate::entry::Entry;
use crate::ops::compute::{CompResult, Op};

/// What to do if another call has the key's turn.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfBusy {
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
    /// Runs `work` in the key's turn, and tells it whether it had to wait. Returns `None` if it gives up.
    ///
    /// The turn is that of secondhand's `update`. But an update is void if a plain write overlaps it, whereas moka's
    /// compute always takes effect. So `work` does its own writing, and its result ends the update as an error.
    async fn in_turn<F: Future>(
        &self,
        key: &Key<K>,
        if_busy: IfBusy,
        work: impl FnOnce(bool) -> F,
    ) -> Option<F::Output> {
        let (has_started, has_waited) = (AtomicBool::new(false), AtomicBool::new(false));
        let mut update = pin!(self.cache.update_async(key, |_| {
            has_started.store(true, Relaxed);
            let work = work(has_waited.load(Relaxed));
            async { Err::<secondhand::Op<Stored<V>>, _>(work.await) }
        }));
        let update = poll_fn(|context| match update.as_mut().poll(context) {
            Poll::Pending if !has_started.load(Relaxed) => {
                has_waited.store(true, Relaxed);
                if if_busy == IfBusy::Wait { Poll::Pending } else { Poll::Ready(None) }
            }
            poll => poll.map(Result::err),
        });
        update.await
    }

    async fn compute_if<F, E>(
        &self,
        key: impl GivenKey<K>,
        if_busy: IfBusy,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
    ) -> Result<CompResult<K, V>, E>
    where
        F: Future<Output = Result<Op<V>, E>>,
    {
        let key = &Key(key.into_shared());
        let shared = || Arc::clone(&key.0);
        let existing = |value| Entry::existing(shared(), value);
        let keep = |old: Option<V>| {
            old.map_or_else(
                || CompResult::StillNone(shared()),
                |old| CompResult::Unchanged(existing(old)),
            )
        };
        let compute = |_| async move {
            let old = self.get(&*key.0);
            Ok(match decide(old.clone().map(existing)).await? {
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
        };
        let computed = self.notifying(self.in_turn(key, if_busy, compute)).await;
        computed.unwrap_or_else(|| Ok(keep(self.get(&*key.0))))
    }

    pub(crate) async fn try_compute<F, E>(
        &self,
        key: impl GivenKey<K>,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
    ) -> Result<CompResult<K, V>, E>
    where
        F: Future<Output = Result<Op<V>, E>>,
    {
        self.compute_if(key, IfBusy::Wait, decide).await
    }

    #[cfg(feature = "future")]
    pub(crate) async fn try_compute_unless_busy<F, E>(
        &self,
        key: impl GivenKey<K>,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
    ) -> Result<CompResult<K, V>, E>
    where
        F: Future<Output = Result<Op<V>, E>>,
    {
        self.compute_if(key, IfBusy::GiveUp, decide).await
    }

    pub(crate) async fn compute<F: Future<Output = Op<V>>>(
        &self,
        key: impl GivenKey<K>,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
    ) -> CompResult<K, V> {
        let decide = |old| {
            let op = decide(old);
            async { Ok::<_, Infallible>(op.await) }
        };
        let Ok(result) = self.try_compute(key, decide).await;
        result
    }

    pub(crate) async fn upsert<F: Future<Output = V>>(
        &self,
        key: impl GivenKey<K>,
        make: impl FnOnce(Option<Entry<K, V>>) -> F,
    ) -> Entry<K, V> {
        let decide = |old| {
            let value = make(old);
            async { Op::Put(value.await) }
        };
        self.compute(key, decide).await.unwrap()
    }

    /// As [`Engine::load`], and also replaces a value that `should_replace` picks. That stays readable meanwhile.
    pub(crate) async fn load_or_replace(
        &self,
        key: impl GivenKey<K>,
        init: impl Future<Output = V>,
        mut should_replace: impl FnMut(&V) -> bool,
    ) -> Entry<K, V> {
        let Some(seen) = self.cache.get_ref(&Query(key.borrow())) else {
            return self.load(key, init).await;
        };
        let (seen, key) = (&seen, seen.key());
        if !should_replace(&seen.value) {
            self.note_read(seen);
            return Entry::existing(Arc::clone(&key.0), seen.value.clone());
        }
        let replace = |has_waited| async move {
            // A caller that waited while another replaced the value shares that, as it would a load.
            let newer =
                self.cache.get_ref(key).filter(|now| !std::ptr::eq(now.value(), seen.value()));
            if let Some(newer) = newer.filter(|newer| has_waited || !should_replace(&newer.value)) {
                return Entry::existing(Arc::clone(&key.0), newer.value.clone());
            }
            let value = init.await;
            self.put(key.clone(), value.clone());
            Entry::fresh(Arc::clone(&key.0), value)
        };
        self.notifying(self.in_turn(key, IfBusy::Wait, replace))
            .await
            .expect("it waits for its turn")
    }
}
