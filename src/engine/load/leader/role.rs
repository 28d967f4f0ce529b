//! Choosing what a caller who has missed a key does: it leads the load, waits for one, or finds that none is needed.

use std::ops::Deref;
use std::sync::Arc;

use super::{Leader, with_stale_entry};
use crate::answer::Answer;
use crate::engine::load::reservation::{Request, ReserveOutcome, remove_placeholder, try_reserve};
use crate::engine::load::waiters::{Outcome, Validity, Waiter};
use crate::engine::node::{NodeRef, Reserver};
use crate::engine::pending::PendingWork;
use crate::engine::reclaim::Scope;
use crate::engine::{Engine, RawEngine};
use crate::options::{Options, Temperature};
use crate::sys::callback;
use crate::sys::time::{Moment, Span};

/// What a caller who has missed a key is to do.
pub(crate) enum LoadRole<R: Deref<Target = Engine<K, V>>, K, V> {
    /// No load is needed. The key now has a value or a cached absence.
    Found(Answer<V>),
    /// Another caller is loading the key, and this one waits for the outcome.
    Wait(Waiter),
    /// This caller must run the loader.
    Leader(Leader<R, K, V>),
}

/// A loader that [`Engine::try_load`] has not run.
pub(crate) struct NotReserved<F>(pub(crate) F);

impl<R: Deref<Target = Engine<K, V>>, K, V: Clone> LoadRole<R, K, V> {
    /// Looks the key up again, and then reserves it or joins the load that is in flight. `last` is the caller's waiter
    /// from an earlier attempt.
    pub(crate) fn new(
        engine: R,
        request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
        last: Option<Waiter>,
    ) -> Self {
        // Any other waiter is dropped first, since that may drop an error. Other callers wait for a successor.
        let successor = last.filter(|waiter| waiter.is_successor);
        let _awaited = successor.as_ref().map(|_| callback::enter_awaited());
        let started = engine.start_of_load();
        let now = started.unwrap_or(Moment::START);
        let reserver = Reserver::Load { started: now };
        let mut spare = None;
        let placeholder = loop {
            let mut pending = PendingWork::new(&engine);
            pending.drop_only_own_values();
            let view = engine.view(Scope::Key(request.hash));
            let existing =
                match try_reserve(&engine, (&view, &mut pending), request, &mut spare, reserver) {
                    ReserveOutcome::Live(entry) => {
                        return Self::Found(Answer::fresh(
                            Some(entry.value().clone()),
                            entry.deadline(),
                        ));
                    }
                    ReserveOutcome::Absent(deadline) => {
                        return Self::Found(Answer::fresh(None, deadline));
                    }
                    ReserveOutcome::Reserved(placeholder) => break placeholder,
                    ReserveOutcome::AlreadyReserved(existing) => existing,
                    ReserveOutcome::Retry => continue,
                };
            if callback::interrupts_awaited_work() {
                // This thread is in a callback that interrupted a load, so waiting could deadlock. It runs the loader
                // itself, with a placeholder that is never linked, and so stores nothing.
                drop(view);
                break engine.new_placeholder(request.hash, (request.to_key)(), reserver).0;
            }
            let flight = existing.flight();
            assert!(
                !flight.running_on.is_this_thread(),
                "a loader asked the cache to load the key that it is itself loading, which would wait for ever"
            );
            if flight.try_lead(now) {
                break existing.share();
            }
            if let Some(waiter) =
                engine.wait_lists().join(flight, engine.incidents(), engine.tag_mark())
            {
                engine.hand_over(successor, existing.node);
                return Self::Wait(waiter);
            }
            if flight.has_ended() {
                remove_placeholder(&engine, existing.node);
            }
        };
        let mut leader = Leader::new(engine, placeholder, request.temperature);
        leader.key_bytes = request.key_bytes;
        leader.begin(started, &request.is_key);
        leader.engine.hand_over(successor, leader.placeholder.node());
        Self::Leader(leader)
    }
}

impl<K, V: Clone> Engine<K, V> {
    /// The answer for a waiter whose errors are `E`, or `None` if it must load for itself.
    pub(crate) fn answer_of<E: Send + Sync + 'static>(
        &self,
        outcome: Outcome,
    ) -> Option<Result<Answer<V>, Arc<E>>> {
        match outcome {
            Outcome::Value(value, Validity { deadline, .. }) => Some(Ok(Answer::fresh(
                Some(Arc::unwrap_or_clone((self.erasure.restore)(value))),
                deadline,
            ))),
            Outcome::Absent(Validity { deadline, .. }) => Some(Ok(Answer::fresh(None, deadline))),
            Outcome::Failed(error) => error.downcast().ok().map(Err),
            Outcome::Abandoned => None,
        }
    }

    /// Has the waiters behind a successor wait for the load of `placeholder`. If the key has a stale value they are woken
    /// instead, since some of them may now be answered with that.
    fn hand_over(&self, successor: Option<Waiter>, placeholder: NodeRef<'_>) {
        let Some((successor, flight)) = successor.zip(placeholder.flight()) else { return };
        let mut is_stale = false;
        with_stale_entry(self, placeholder, |_, _, _| is_stale = true);
        if !is_stale {
            self.wait_lists().move_others(successor, flight);
        }
    }

    /// The fast path of a blocking load that is not cold, for a key that it can reserve at once. In any other case it hands `load` back, and the
    /// caller goes on to [`LoadRole::new`].
    #[inline(always)]
    pub(crate) fn try_load<E, F>(
        &self,
        request: Request<impl Fn(&K) -> bool, impl Fn() -> K>,
        load: F,
    ) -> Result<Result<V, Arc<E>>, NotReserved<F>>
    where
        E: Send + Sync + 'static,
        F: FnOnce() -> Result<(V, Options), E>,
    {
        debug_assert_eq!(request.temperature, Temperature::Ordinary);
        let started = self.start_of_load();
        let reserver = Reserver::Load { started: started.unwrap_or(Moment::START) };
        let reserved = match self.try_reserve_vacancy(request.hash, &request.to_key, reserver) {
            None => self.try_reserve_once(&request, reserver),
            reserved => reserved,
        };
        let Some(placeholder) = reserved else { return Err(NotReserved(load)) };
        let mut leader = Leader::new(self, placeholder, Temperature::Ordinary);
        leader.begin(started, request.is_key);
        leader.start_trace();
        Ok(leader.run(request.to_key, load))
    }
}

impl RawEngine {
    /// The time, if this cache times its loads.
    #[inline]
    fn start_of_load(&self) -> Option<Moment> {
        (self.records_stats() || self.loads().slow_after != Span::FOREVER)
            .then(|| self.time().now())
    }
}
