//! Ending a load: storing its value or absence, or giving it up, and telling the waiters.

use std::ops::Deref;
use std::sync::Arc;

use super::{Leader, with_stale_entry};
use crate::engine::index::View;
use crate::engine::load::reservation::remove_placeholder;
use crate::engine::load::stale::Absence;
use crate::engine::load::waiters::{Outcome, Validity};
use crate::engine::node::{NodeRef, Pair, PlaceholderIs};
use crate::engine::reclaim::Scope;
use crate::engine::stats::Counter;
use crate::engine::{Engine, RawEngine, tagged};
use crate::options::{Options, WithOptions};
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::callback;
use crate::sys::sync::Relaxed;
use crate::sys::time::{Deadline, Span};
use crate::tags::{EntryTags, OwnTags};

impl<R: Deref<Target = Engine<K, V>>, K, V> Leader<R, K, V> {
    /// Stores what the loader answered, unless that has been superseded, and gives it to every waiter.
    #[inline]
    pub(crate) fn finish<E: Send + Sync + 'static>(
        mut self,
        to_key: impl FnOnce() -> K,
        loaded: Result<WithOptions<Option<V>>, Arc<E>>,
    ) -> Result<Option<V>, Arc<E>>
    where
        V: Clone,
    {
        self.end_with(to_key, loaded)
    }

    /// As [`Leader::finish`], but if the weigher or the like panics, the waiters get the error from `on_panic`.
    pub(crate) fn finish_or<E: Send + Sync + 'static>(
        mut self,
        key: K,
        loaded: Result<WithOptions<Option<V>>, Arc<E>>,
        on_panic: impl FnOnce() -> Arc<E>,
    ) where
        V: Clone,
    {
        let incidents = Arc::clone(self.engine.incidents());
        incidents.catch_panic(|| drop(self.end_with(|| key, loaded)));
        if !self.has_ended {
            self.fail(on_panic());
        }
    }

    #[inline]
    fn end_with<E: Send + Sync + 'static>(
        &mut self,
        to_key: impl FnOnce() -> K,
        loaded: Result<WithOptions<Option<V>>, Arc<E>>,
    ) -> Result<Option<V>, Arc<E>>
    where
        V: Clone,
    {
        let _awaited = callback::enter_awaited();
        let WithOptions(value, options) =
            loaded.inspect_err(|error| self.end_in_failure(Outcome::Failed(error.clone())))?;
        let Some(value) = value else {
            self.finish_absent(to_key, options);
            return Ok(None);
        };
        Ok(Some(self.store(Pair { key: to_key(), value }, options.for_call(self.temperature)).0))
    }

    /// Stores the loaded value, unless a write or removal has superseded the load, and gives it to every waiter.
    pub(crate) fn succeed(mut self, key: K, value: V, options: Options) -> (V, Inserted)
    where
        V: Clone,
    {
        let _awaited = callback::enter_awaited();
        self.store(Pair { key, value }, options.for_call(self.temperature))
    }

    #[inline(always)]
    pub(super) fn store(&mut self, mut pair: Pair<K, V>, options: Options) -> (V, Inserted)
    where
        V: Clone,
    {
        let engine = &*self.engine;
        let shared = pair.value.clone();
        let now = self.started.map(|_| engine.time().now());
        let terms = engine.terms_for(&pair.key, &pair.value, options, now);
        let took = now.zip(self.started).map(|(now, started)| now.since(started));
        let count = move |view: &View<'_>| engine.count_load(view, Counter::Loads, took);
        let deadline = terms.deadline();
        let may_store = self.close();
        if may_store && engine.is_usual(options) {
            match engine.try_fulfil(self.placeholder.node(), pair, terms, count) {
                Ok(()) => {
                    self.end(&|leader| leader.outcome_of(&shared, deadline, OwnTags::NONE));
                    return (shared, Inserted::New);
                }
                Err(handed_back) => pair = handed_back,
            }
        }
        crate::sys::memory::rarely();
        count(&engine.view(Scope::Metadata));
        let mut inserted = Inserted::Superseded;
        if may_store {
            let mut meta = engine.meta_from(terms, options);
            meta.begun_with(self.trust);
            inserted = engine.fulfil(self.placeholder.node(), pair, meta);
        }
        // A closure that borrowed `options` would keep them in memory on the fast path too.
        let own_tags = options.tags;
        self.end(&|leader| leader.outcome_of(&shared, deadline, own_tags));
        (shared, inserted)
    }

    /// What the waiters are given for a loaded value.
    #[cold]
    fn outcome_of(&self, value: &V, deadline: Deadline, own_tags: OwnTags) -> Outcome
    where
        V: Clone,
    {
        let engine = &*self.engine;
        let tags = || EntryTags::new(own_tags, &engine.tags_by_function(self.key(), value));
        let validity = Validity {
            deadline: deadline.min(self.trust.doubted_at),
            last_mark: engine.last_mark_for(self.trust, tags),
        };
        Outcome::Value((engine.erasure.erase)(value.clone()), validity)
    }

    /// Whether an update of the key is running, so that the load would store nothing if it ended now.
    pub(crate) fn overlaps_update(&self) -> bool {
        self.placeholder.flight().is_held() || self.has_earlier_update()
    }

    #[inline(always)]
    fn has_earlier_update(&self) -> bool {
        self.earlier_updates.as_ref().is_some_and(|queue| queue.is_open())
    }

    /// Starts to end the load. If this returns true, the caller must replace or remove the placeholder. Otherwise an update
    /// has overlapped the load, which so stores nothing.
    #[inline(always)]
    pub(super) fn close(&self) -> bool {
        if !self.placeholder.flight().try_close() {
            return false;
        }
        if self.has_earlier_update() {
            remove_placeholder(&self.engine, self.placeholder.node());
            return false;
        }
        true
    }

    /// Ends the load after [`Leader::close`], and gives `outcome` to its waiters.
    #[inline(always)]
    pub(super) fn end(&mut self, outcome: &dyn Fn(&Self) -> Outcome) {
        debug_assert!(!self.has_ended, "a load ends once");
        self.has_ended = true;
        let flight = self.placeholder.flight();
        if !flight.try_end_alone()
            && self.engine.wait_lists().end(flight, &|| outcome(self), &self.engine.signal)
                == PlaceholderIs::Unneeded
        {
            remove_placeholder(&self.engine, self.placeholder.node());
        }
    }

    /// Ends a load that found that the source has no value, and caches that if the cache or `options` say to.
    fn finish_absent(&mut self, to_key: impl FnOnce() -> K, options: Options) {
        let engine = &*self.engine;
        let placeholder = self.placeholder.node();
        let ttl = options.ttl.map_or(engine.loads().absence_ttl, |ttl| Span::new(Some(ttl)));
        let weight =
            options.weight.unwrap_or_else(|| engine.absence_weight(self.key_bytes, options));
        let temperature = options.for_call(self.temperature).temperature;
        let absence =
            Absence { ttl, weight, trust: self.trust, own_tags: options.tags, temperature };
        let key = (ttl != Span::ZERO).then(to_key);
        with_stale_entry(engine, placeholder, |view, pending, stale| {
            engine.remove_found(view, pending, stale, RemovalCause::Expired);
        });
        self.count(Counter::Absences);
        let mut deadline = Deadline::PASSED;
        if self.close() {
            if let Some(key) = key {
                deadline = engine.put_absence(placeholder, key, absence);
            }
            remove_placeholder(engine, placeholder);
        }
        let tags = || EntryTags::new(options.tags, tagged::of_absence(options.tags));
        self.end(&|leader| {
            Outcome::Absent(Validity {
                deadline,
                last_mark: leader.engine.last_mark_for(leader.trust, tags),
            })
        });
    }

    /// Ends the load with an error, which goes to the waiters and is not stored.
    pub(crate) fn fail<E: Send + Sync + 'static>(mut self, error: Arc<E>) -> Arc<E> {
        self.end_in_failure(Outcome::Failed(error.clone()));
        error
    }

    /// Gives up a load whose loader has not started. This is not counted as a failure.
    pub(crate) fn cancel_unstarted(mut self) {
        self.give_up(Outcome::Abandoned);
    }

    #[cold]
    pub(super) fn end_in_failure(&mut self, outcome: Outcome) {
        let is_cancelled = matches!(outcome, Outcome::Abandoned)
            && !self.fails_if_dropped
            && !std::thread::panicking();
        note_failure(&self.engine, self.placeholder.node(), is_cancelled);
        self.count(Counter::LoadFailures);
        self.give_up(outcome);
    }

    fn give_up(&mut self, outcome: Outcome) {
        let _awaited = callback::enter_awaited();
        if self.close() {
            remove_placeholder(&self.engine, self.placeholder.node());
        }
        self.end(&|_| outcome.clone());
    }

    /// Counts a load that has ended with no value.
    fn count(&self, counter: Counter) {
        let engine = &*self.engine;
        let took = |started| Some(engine.catch_panic(|| engine.time().now())?.since(started));
        let took = self.started.and_then(took);
        engine.count_load(&engine.view(Scope::Metadata), counter, took);
    }
}

impl<R: Deref<Target = Engine<K, V>>, K, V> Drop for Leader<R, K, V> {
    #[inline]
    fn drop(&mut self) {
        if !self.has_ended {
            self.end_in_failure(Outcome::Abandoned);
        }
    }
}

impl RawEngine {
    #[inline(always)]
    fn count_load(&self, view: &View<'_>, counter: Counter, took: Option<Span>) {
        self.count(view, counter, 1);
        if let Some(took) = took {
            self.count(view, Counter::LoadMicroseconds, took.0.div_ceil(1_000));
        }
    }
}

/// Starts the pause in which callers are answered from the stale entry without asking the source. One cancellation says
/// nothing about the source, since any caller may hang up.
fn note_failure(engine: &RawEngine, placeholder: NodeRef<'_>, is_cancelled: bool) {
    with_stale_entry(engine, placeholder, |_, _, stale| {
        if let Some(state) = stale.node().stale_state()
            && (!is_cancelled || state.has_cancelled_load.swap(true, Relaxed))
            && let Some(now) = engine.catch_panic(|| engine.time().now())
        {
            state.note_failure(now, engine.loads().backoff);
        }
    });
}
