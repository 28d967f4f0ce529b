//! Deciding when the loader is called, and with which jobs.
//!
//! Jobs wait in a queue. A *runner* is a task, a thread or a blocking caller that takes jobs from it and calls the loader.
//! One starts if the limit on calls allows, and either no call is under way, or the jobs fill a batch, or they have waited
//! for the batch's delay. Every change to the queue ends by checking that, under the same mutex, so no job is forgotten.
//! No user code runs under the mutex.
//!
//! A call may itself wait for a key of this cache. That key's load is *urgent*: it skips the queue and the limit, since the
//! calls ahead of it might all be waiting too.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash};
use std::mem;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::call::{Source, call};
use super::job::{Job, Jobs, LoadJob, RefreshJob};
use super::tier::{Tier, look_up};
use crate::refresh::Worker;
use crate::sys::callback;
use crate::sys::hash::KeyHash;
use crate::sys::memory::ProcessLocal;
use crate::sys::runtime::{RuntimeContext, Task, block_on, catch_unwind, yield_to_other_tasks};
use crate::sys::sync::{Mutex, MutexGuard, lock};

/// Beyond this many loads in the queue, the oldest are dropped if all their callers have left.
const MAX_UNWANTED_LOADS: usize = 1 << 16;

/// The most keys in one lookup in a second tier, and the most threads that a blocking loader's cache has for lookups.
const LOOKUP_KEYS: usize = 2_048;
const LOOKUP_THREADS: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) max_calls: usize,
    pub(super) max_keys: usize,
    pub(super) max_delay: Duration,
}

/// What the caller that submits loads will do next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    RunsLoader,
    Waits,
    /// It blocks inside a callback, so perhaps on a runtime's thread. That may keep for itself a task that it spawns.
    BlocksExecutor,
}

/// What a dispatcher's calls do.
enum Stage<K, V, E, S> {
    LookUp {
        tier: Arc<dyn Tier<K, V>>,
        loader: Arc<Dispatcher<K, V, E, S>>,
    },
    /// `first` is the dispatcher with which each job begins, if that is another.
    Load {
        first: Weak<Dispatcher<K, V, E, S>>,
    },
}

pub(super) struct Dispatcher<K, V, E, S> {
    pub(super) source: Arc<Source<K, V, E>>,
    stage: Stage<K, V, E, S>,
    limits: Limits,
    runtime: RuntimeContext,
    /// A forked child has none of its parent's runners.
    queue: ProcessLocal<Mutex<Queue<K, V, S>>>,
}

struct Queue<K, V, S> {
    loads: VecDeque<LoadJob<K, V, S>>,
    refreshes: VecDeque<RefreshJob<K, V>>,
    /// When the jobs must start although other calls are under way. It is `None` while there are none.
    due: Option<Instant>,
    is_timer_running: bool,
    /// The runners that have yet to take their jobs, and those that have.
    starting: usize,
    running: usize,
    /// The keys that running calls are waiting for.
    urgent: Vec<KeyHash>,
    /// The runtime in which the spawner is called: that of the latest caller who had one, or else the cache's.
    runtime: RuntimeContext,
}

impl<K, V, S> Queue<K, V, S> {
    fn len(&self) -> usize {
        self.loads.len() + self.refreshes.len()
    }

    fn calls(&self) -> usize {
        self.starting + self.running
    }

    /// The jobs that no starting runner will take.
    fn unclaimed(&self, limits: &Limits) -> usize {
        self.len().saturating_sub(self.starting.saturating_mul(limits.max_keys))
    }

    fn may_call_with(&self, jobs: usize, limits: &Limits) -> bool {
        let is_due =
            || limits.max_delay.is_zero() || self.due.is_some_and(|due| due <= Instant::now());
        jobs > 0
            && self.calls() < limits.max_calls
            && (self.calls() == 0 || jobs >= limits.max_keys || is_due())
    }

    /// Counts one more runner as starting, if one is needed.
    fn try_start(&mut self, limits: &Limits) -> bool {
        let is_needed = self.may_call_with(self.unclaimed(limits), limits);
        self.starting += usize::from(is_needed);
        is_needed
    }

    /// Loads go first, since callers are waiting for them.
    fn take(&mut self, most: usize) -> Jobs<K, V, S> {
        let loads = Vec::from_iter(self.loads.drain(..most.min(self.loads.len())));
        let refreshes =
            self.refreshes.drain(..(most - loads.len()).min(self.refreshes.len())).collect();
        if self.len() == 0 {
            self.due = None;
            self.loads = VecDeque::new();
        }
        Jobs { loads, refreshes }
    }
}

impl<K, V, E, S> Dispatcher<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Returns the dispatcher with which each job begins.
    pub(super) fn new(
        source: Source<K, V, E>,
        limits: Limits,
        runtime: RuntimeContext,
        tier: Option<Arc<dyn Tier<K, V>>>,
    ) -> Arc<Self> {
        let lookups = Limits {
            max_calls: if source.loader.is_blocking { LOOKUP_THREADS } else { usize::MAX },
            max_keys: LOOKUP_KEYS,
            max_delay: Duration::ZERO,
        };
        let source = Arc::new(source);
        let new = |stage, limits| Self {
            source: Arc::clone(&source),
            stage,
            limits,
            runtime: runtime.clone(),
            queue: ProcessLocal::default(),
        };
        Arc::new_cyclic(|first| match tier {
            Some(tier) => {
                let loader = Arc::new(new(Stage::Load { first: Weak::clone(first) }, limits));
                new(Stage::LookUp { tier, loader }, lookups)
            }
            None => new(Stage::Load { first: Weak::new() }, limits),
        })
    }

    fn queue(&self) -> MutexGuard<'_, Queue<K, V, S>> {
        lock(self.queue.get_or_init(|| {
            Mutex::new(Queue {
                loads: VecDeque::new(),
                refreshes: VecDeque::new(),
                due: None,
                is_timer_running: false,
                starting: 0,
                running: 0,
                urgent: Vec::new(),
                runtime: self.runtime.clone(),
            })
        }))
    }

    pub(super) fn submit_loads(self: &Arc<Self>, loads: Vec<LoadJob<K, V, S>>, caller: Caller) {
        match &self.stage {
            _ if loads.is_empty() => {}
            // The lease that a lookup would wait for may be held by the work that has been interrupted.
            Stage::LookUp { loader, .. } if callback::interrupts_awaited_work() => {
                loader.queue_loads(loads, caller)
            }
            // It takes no runner's place, since it may go on to run a slow loader.
            Stage::LookUp { .. } if caller == Caller::RunsLoader => {
                block_on(self.call(Jobs::of_loads(loads), caller));
            }
            _ => self.queue_loads(loads, caller),
        }
    }

    fn queue_loads(self: &Arc<Self>, mut loads: Vec<LoadJob<K, V, S>>, caller: Caller) {
        let mut queue = self.queue();
        queue.runtime.prefer_current();
        let mut urgent =
            Vec::from_iter(loads.extract_if(.., |load| queue.urgent.contains(&load.leader.hash())));
        let mut own = Vec::new();
        if caller == Caller::RunsLoader {
            own.extend(urgent.pop());
            if own.is_empty() && queue.len() == 0 && queue.may_call_with(loads.len(), &self.limits)
            {
                own.extend(loads.drain(..loads.len().min(self.limits.max_keys)));
            }
        }
        let own = (!own.is_empty()).then(|| (self.running_runner(&mut queue), own));
        queue.loads.extend(loads);
        let mut unwanted = Vec::new();
        while queue.loads.len() > MAX_UNWANTED_LOADS && !queue.loads[0].leader.has_waiters() {
            unwanted.extend(queue.loads.pop_front());
        }
        self.dispatch_with(queue, urgent, caller);
        unwanted.into_iter().for_each(|load| load.leader.cancel_unstarted());
        if let Some((runner, loads)) = own {
            block_on(runner.call(Jobs::of_loads(loads)));
        }
    }

    fn running_runner(self: &Arc<Self>, queue: &mut Queue<K, V, S>) -> Runner<K, V, E, S> {
        queue.running += 1;
        Runner { dispatcher: Arc::clone(self), phase: Phase::Running }
    }

    pub(super) fn submit_refreshes(
        self: &Arc<Self>,
        refreshes: impl IntoIterator<Item: Into<RefreshJob<K, V>>>,
    ) {
        let mut queue = self.queue();
        queue.refreshes.extend(refreshes.into_iter().map(Into::into));
        self.dispatch(queue);
    }

    /// Takes the jobs that a second tier could not answer.
    fn submit(self: &Arc<Self>, jobs: Vec<Job<K, V, S>>, caller: Caller) {
        let (mut loads, mut refreshes) = (Vec::new(), Vec::new());
        for job in jobs {
            match job {
                Job::Load(load) => loads.push(load),
                Job::Refresh(refresh) => refreshes.push(refresh),
            }
        }
        self.submit_loads(loads, caller);
        if !refreshes.is_empty() {
            self.submit_refreshes(refreshes);
        }
    }

    /// Returns the refresh workers that may have more to do here. If a key's `Clone` or the like panics, the jobs are
    /// dropped, and their callers try again.
    async fn call(&self, jobs: Jobs<K, V, S>, caller: Caller) -> Vec<Worker<K, V>> {
        let call = async {
            match &self.stage {
                Stage::LookUp { tier, loader } => {
                    // While this caller ran the loader, nobody would look up its other keys.
                    let pass_on = |jobs, is_last| {
                        loader.submit(jobs, if is_last { caller } else { Caller::Waits })
                    };
                    let is_urgent = |hash| loader.queue().urgent.contains(&hash);
                    look_up::<K, V, E, S>(&**tier, jobs, &is_urgent, pass_on).await
                }
                Stage::Load { first } => {
                    let workers = call(&self.source, jobs).await;
                    let Some(first) = first.upgrade().filter(|_| !workers.is_empty()) else {
                        return workers;
                    };
                    first.submit_refreshes(workers);
                    Vec::new()
                }
            }
        };
        let called = catch_unwind(Box::pin(call)).await;
        called.inspect_err(|_| self.source.incidents.count_panic()).unwrap_or_default()
    }

    /// If this thread is inside a call, makes the load of a key urgent until the result is dropped.
    pub(super) fn urge_if_nested(
        self: &Arc<Self>,
        hash: KeyHash,
        caller: Caller,
    ) -> Option<impl Send + use<'_, K, V, E, S>> {
        struct OnDrop<F: FnMut()>(F);

        impl<F: FnMut()> Drop for OnDrop<F> {
            fn drop(&mut self) {
                (self.0)();
            }
        }

        if !self.source.calling.is_entered() {
            return None;
        }
        let loader = if let Stage::LookUp { loader, .. } = &self.stage { loader } else { self };
        assert!(
            !self.source.loader.is_bulk || callback::is_running(),
            "a bulk loader asked its own cache to load a key, which could wait for ever: use `cache().get` instead"
        );
        let mut queue = loader.queue();
        queue.urgent.push(hash);
        let mut urgent = Vec::new();
        while let Some(place) = queue.loads.iter().position(|load| load.leader.hash() == hash) {
            urgent.extend(queue.loads.remove(place));
        }
        loader.dispatch_with(queue, urgent, caller);
        Some(OnDrop(move || {
            let urgent = &mut loader.queue().urgent;
            if let Some(place) = urgent.iter().position(|other| *other == hash) {
                urgent.swap_remove(place);
            }
        }))
    }

    fn dispatch(self: &Arc<Self>, queue: MutexGuard<'_, Queue<K, V, S>>) {
        self.dispatch_with(queue, Vec::new(), Caller::Waits);
    }

    /// Starts a runner for each urgent load, the runners that the queue needs now, and a timer for the jobs that must wait.
    fn dispatch_with(
        self: &Arc<Self>,
        mut queue: MutexGuard<'_, Queue<K, V, S>>,
        urgent: Vec<LoadJob<K, V, S>>,
        caller: Caller,
    ) {
        let mut tasks = Vec::<Task>::new();
        for load in urgent {
            let runner = self.running_runner(&mut queue);
            tasks.push(Box::pin(async move { _ = runner.call(Jobs::of_loads(vec![load])).await }));
        }
        while queue.try_start(&self.limits) {
            tasks.push(Box::pin(
                Runner { dispatcher: Arc::clone(self), phase: Phase::Starting }.run(),
            ));
        }
        let mut timer = None;
        if queue.unclaimed(&self.limits) > 0 {
            queue.due = queue.due.or_else(|| Instant::now().checked_add(self.limits.max_delay));
            timer = queue
                .due
                .filter(|_| !queue.is_timer_running && queue.calls() < self.limits.max_calls);
            queue.is_timer_running |= timer.is_some();
        }
        let runtime = queue.runtime.clone();
        drop(queue);
        let spawn = |task| {
            _ = self
                .source
                .incidents
                .catch_panic(|| runtime.run_inside(|| (self.source.loader.spawn)(task)))
        };
        if caller == Caller::BlocksExecutor && !tasks.is_empty() {
            std::thread::scope(|scope| {
                _ = std::thread::Builder::new()
                    .spawn_scoped(scope, || tasks.into_iter().for_each(spawn))
            });
        } else {
            tasks.into_iter().for_each(spawn);
        }
        if let Some(due) = timer {
            self.dispatch_at(due);
        }
    }

    /// The delay is in real time, so that a slow call holds up no other key even if the cache's clock stands still.
    fn dispatch_at(self: &Arc<Self>, due: Instant) {
        let dispatcher = Arc::downgrade(self);
        let wait = move || {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let Some(dispatcher) = dispatcher.upgrade() else { return };
            let mut queue = dispatcher.queue();
            queue.is_timer_running = false;
            dispatcher.dispatch(queue);
        };
        if std::thread::Builder::new().name("secondhand-batch".into()).spawn(wait).is_err() {
            let mut queue = self.queue();
            queue.is_timer_running = false;
            queue.due = Some(Instant::now());
            self.dispatch(queue);
        }
    }
}

/// Which of the queue's counts a runner is in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Starting,
    Running,
    Done,
}

struct Runner<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    dispatcher: Arc<Dispatcher<K, V, E, S>>,
    phase: Phase,
}

impl<K, V, E, S> Runner<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Makes calls for as long as the queue needs another runner.
    async fn run(mut self) {
        loop {
            let jobs = self.take_jobs();
            let workers = self.call(jobs).await;
            self.end_call(workers);
            if self.phase == Phase::Done {
                return;
            }
            yield_to_other_tasks().await;
        }
    }

    fn take_jobs(&mut self) -> Jobs<K, V, S> {
        let mut queue = self.dispatcher.queue();
        queue.starting -= 1;
        queue.running += 1;
        self.phase = Phase::Running;
        queue.take(self.dispatcher.limits.max_keys)
    }

    async fn call(&self, jobs: Jobs<K, V, S>) -> Vec<Worker<K, V>> {
        self.dispatcher.call(jobs, Caller::Waits).await
    }

    fn end_call(&mut self, workers: Vec<Worker<K, V>>) {
        let mut queue = self.dispatcher.queue();
        queue.running -= 1;
        queue.refreshes.extend(workers.into_iter().map(RefreshJob::from));
        self.phase =
            if queue.try_start(&self.dispatcher.limits) { Phase::Starting } else { Phase::Done };
        self.dispatcher.dispatch(queue);
    }
}

impl<K, V, E, S> Drop for Runner<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    fn drop(&mut self) {
        match mem::replace(&mut self.phase, Phase::Done) {
            // Its task never ran, and another might not. The callers of the jobs take over, each in its own runtime.
            Phase::Starting => {
                let mut queue = self.dispatcher.queue();
                queue.starting -= 1;
                let _jobs = queue.take(usize::MAX);
                drop(queue);
            }
            Phase::Running => {
                let mut queue = self.dispatcher.queue();
                queue.running -= 1;
                self.dispatcher.dispatch(queue);
            }
            Phase::Done => {}
        }
    }
}
