//! The one path that every loading method takes when it misses a key.
//!
//! A caller finds an answer, leads a load, or waits for one. The methods differ only in what they [accept](Accepts) as an
//! answer, and in how a leader runs its loader.

use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use equivalent::Equivalent;

use crate::answer::Answer;
use crate::cache::Cache;
use crate::engine::{Engine, IfAbsent, Leader, LoadRole, StaleIf, Waiter};
use crate::sys::hash::KeyHash;
use crate::sys::time::{Deadline, Moment};

/// The answers that a method's result can express. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Accepts {
    Values,
    Absences,
    StaleValues,
}

/// What a caller is to do next.
pub(crate) enum Step<R: Deref<Target = Engine<K, V>>, K, V> {
    Answered(Answer<V>),
    Lead(Leader<R, K, V>),
    /// Call [`Miss::wait`].
    Wait,
}

/// The answer to a miss, or the duty to run the loader.
pub(super) enum Resolution<R: Deref<Target = Engine<K, V>>, K, V, E> {
    Finished(Result<Answer<V>, Arc<E>>),
    Lead(Leader<R, K, V>),
}

/// Keeps the cache alive for a leader that outlives its caller.
pub(crate) struct Owned<K, V, S>(pub(crate) Cache<K, V, S>);

impl<K, V, S> Deref for Owned<K, V, S> {
    type Target = Engine<K, V>;

    fn deref(&self) -> &Engine<K, V> {
        &self.0.engine
    }
}

pub(crate) struct Miss<'a, K, V, S, Q: ?Sized> {
    cache: &'a Cache<K, V, S>,
    key: &'a Q,
    hash: KeyHash,
    accepts: Accepts,
    /// It stays after its wait, since the other waiters may then depend on this caller to take over.
    waiter: Option<Waiter>,
}

impl<'a, K, V, S, Q> Miss<'a, K, V, S, Q>
where
    V: Clone,
    S: BuildHasher,
    Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
{
    pub(crate) fn new(cache: &'a Cache<K, V, S>, key: &'a Q, accepts: Accepts) -> Self {
        Self { cache, key, hash: cache.hash(key), accepts, waiter: None }
    }

    /// Decides, without waiting, what this caller is to do.
    pub(crate) fn begin<R: Deref<Target = Engine<K, V>>>(&mut self, engine: R) -> Step<R, K, V> {
        let last = self.waiter.take();
        if let Some(stale) = self.stale(StaleIf::BackingOff) {
            return Step::Answered(stale);
        }
        let if_absent =
            if self.accepts == Accepts::Values { IfAbsent::Displace } else { IfAbsent::Accept };
        match LoadRole::new(engine, &self.cache.request(self.hash, self.key, if_absent), last) {
            LoadRole::Found(answer) => Step::Answered(answer),
            // One caller is enough to find out whether a failing source has recovered.
            LoadRole::Wait(waiter) => {
                self.stale(StaleIf::Failing).map_or_else(|| self.wait_with(waiter), Step::Answered)
            }
            // Another load may have failed between the look at the back-off and the reservation.
            LoadRole::Leader(leader) => match self.stale(StaleIf::BackingOff) {
                Some(stale) => {
                    leader.cancel_unstarted();
                    Step::Answered(stale)
                }
                None => Step::Lead(leader),
            },
        }
    }

    fn wait_with<R: Deref<Target = Engine<K, V>>>(&mut self, waiter: Waiter) -> Step<R, K, V> {
        self.waiter = Some(waiter);
        Step::Wait
    }

    /// Gets ready to wait for this caller's own load, which another thread or task will run.
    pub(crate) fn follow<R: Deref<Target = Engine<K, V>>>(&mut self, leader: &Leader<R, K, V>) {
        self.waiter = Some(leader.waiter());
    }

    /// Waits for the load. If that gives nothing which this caller can use, the caller must begin again or drop this.
    pub(crate) async fn wait<E: Send + Sync + 'static>(
        &mut self,
    ) -> Option<Result<Answer<V>, Arc<E>>> {
        let mut waiter = self.waiter.take()?;
        let outcome = match self.unless_slow(Some(waiter.started), &mut waiter).await {
            Ok(outcome) => outcome,
            Err(stale) => return Some(Ok(stale)),
        };
        self.waiter = Some(waiter);
        match self.cache.engine.answer_of(outcome)? {
            Ok(answer) if answer.value().is_none() && self.accepts == Accepts::Values => None,
            result => Some(self.or_stale(result)),
        }
    }

    /// Waits for other callers' loads until one gives an answer or an error, or this caller becomes the leader.
    pub(super) async fn resolve<R, E>(&mut self, engine: impl Fn() -> R) -> Resolution<R, K, V, E>
    where
        R: Deref<Target = Engine<K, V>>,
        E: Send + Sync + 'static,
    {
        loop {
            match self.begin(engine()) {
                Step::Answered(answer) => return Resolution::Finished(Ok(answer)),
                Step::Lead(mut leader) => {
                    leader.start_trace();
                    return Resolution::Lead(leader);
                }
                Step::Wait => {}
            }
            if let Some(result) = self.wait().await {
                return Resolution::Finished(result);
            }
        }
    }

    /// Waits for a load that began at `started`, or returns the stale value once that load is slow.
    pub(super) async fn unless_slow<T>(
        &self,
        started: Option<Moment>,
        load: impl Future<Output = T>,
    ) -> Result<T, Answer<V>> {
        let engine = &self.cache.engine;
        let started = started.filter(|_| self.accepts == Accepts::StaleValues);
        let mut alarm =
            engine.alarm(started.map_or(Deadline::NEVER, |at| at.plus(engine.loads().slow_after)));
        let mut load = pin!(load);
        poll_fn(|context| {
            if let Poll::Ready(output) = load.as_mut().poll(context) {
                return Poll::Ready(Ok(output));
            }
            let rung = alarm.take_if(|alarm| Pin::new(alarm).poll(context).is_ready());
            rung.and_then(|_| self.stale(StaleIf::Present))
                .map_or(Poll::Pending, |stale| Poll::Ready(Err(stale)))
        })
        .await
    }

    pub(crate) fn or_stale<E>(&self, result: Result<Answer<V>, E>) -> Result<Answer<V>, E> {
        result.or_else(|error| self.stale(StaleIf::Present).ok_or(error))
    }

    fn stale(&self, condition: StaleIf) -> Option<Answer<V>> {
        if self.accepts != Accepts::StaleValues {
            return None;
        }
        self.cache
            .engine
            .stale_value(self.hash, self.key, condition, self.cache.temperature)
            .map(Answer::stale)
    }
}
