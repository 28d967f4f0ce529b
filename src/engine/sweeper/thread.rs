//! One sweeper thread, with the requests and timers that it serves.
//!
//! Writers push requests onto a lock-free stack, and the thread turns each into a timer. Only the
//! thread and those who drop a cache take the lock on the timers, and no user code runs under it.

use std::sync::{Arc, PoisonError, Weak};
use std::time::Duration;

use super::task::{NextSweep, Sweep, Task, TaskId};
use super::timers::Timers;
use crate::sys::callback::{self, catch_panic};
use crate::sys::memory::{OnceBox, ProcessLocal, Stack, delay_forks};
use crate::sys::sync::{AtomicBool, Condvar, Mutex, Relaxed, SeqCst, fence, lock, sized, thread};
use crate::sys::time::{Deadline, Moment, Span, TimeSource};

/// How long the thread waits after a request, and between sweeps of a busy cache, so that each sweep
/// has a batch to work on. Reports and drops are late by about this much.
const PAUSE: Duration = Duration::from_millis(if cfg!(loom) { 0 } else { sized(15, 1) as u64 });

/// The system could not start a thread.
#[derive(Debug)]
pub(crate) struct NoThread;

#[derive(Default)]
pub(super) struct SweeperThread {
    /// A forked child starts afresh, with no thread, requests or timers.
    state: ProcessLocal<State>,
    /// Stands for a system that refuses to start threads.
    #[cfg(test)]
    pub(super) cannot_start: std::sync::OnceLock<()>,
}

#[derive(Default)]
struct State {
    requests: Stack<Weak<Task>>,
    /// Whether some caller has taken it on itself to start the thread.
    is_started: AtomicBool,
    /// Set by that caller. The handle is taken when the thread is stopped.
    spawned: OnceBox<Result<Mutex<Option<thread::JoinHandle<()>>>, NoThread>>,
    /// Set by the thread.
    unparker: OnceBox<thread::Thread>,
    schedule: Mutex<Schedule>,
    sweep_ended: Condvar,
}

#[derive(Default)]
struct Schedule {
    timers: Timers,
    /// The task to whose cache the thread may hold a strong reference.
    sweeping: Option<TaskId>,
    is_stopped: bool,
}

impl SweeperThread {
    fn state(&self) -> &State {
        self.state.get_or_init(State::default)
    }

    /// Passes a request to the thread, and starts the thread if need be. It takes no lock.
    pub(super) fn submit(self: &Arc<Self>, task: Weak<Task>) -> Result<(), NoThread> {
        let state = self.state();
        state.requests.push(task);
        if !state.is_started.load(Relaxed) && !state.is_started.swap(true, Relaxed) {
            state.spawned.get_or_init(|| self.spawn().map(|handle| Mutex::new(Some(handle))));
        }
        state.unpark();
        if let Some(Err(NoThread)) = state.spawned.get() {
            // This includes requests that were accepted while the start was being tried. A signal
            // that stayed set would keep its cache's later writers from being told to sweep.
            let tasks = state.requests.take_all().filter_map(|task| task.upgrade());
            tasks.for_each(|task| (task.cancel_request)());
            return Err(NoThread);
        }
        Ok(())
    }

    fn spawn(self: &Arc<Self>) -> Result<thread::JoinHandle<()>, NoThread> {
        #[cfg(test)]
        if self.cannot_start.get().is_some() {
            return Err(NoThread);
        }
        let this = Arc::clone(self);
        let builder = thread::Builder::new().name("secondhand".into());
        builder.spawn(move || this.state().run()).map_err(|_| NoThread)
    }

    /// Ends a task. Unless it is called from a callback, the thread has let go of the cache when it
    /// returns.
    pub(super) fn remove(&self, task: Arc<Task>) {
        let state = self.state();
        let id = task.id;
        // The thread upgrades a task only under the lock, so it starts no sweep once we have had that.
        drop(task);
        let mut schedule = lock(&state.schedule);
        while schedule.sweeping == Some(id) && callback::may_wait() {
            schedule = state.sweep_ended.wait(schedule).unwrap_or_else(PoisonError::into_inner);
        }
        let earliest = schedule.timers.earliest();
        schedule.timers.remove(id);
        if schedule.timers.earliest() != earliest {
            // Otherwise the thread would wake later for a timer that is gone.
            drop(schedule);
            state.unpark();
        }
    }

    /// Makes the thread end, and waits for that unless it is called from a callback.
    pub(super) fn stop(&self) {
        let state = self.state();
        lock(&state.schedule).is_stopped = true;
        state.unpark();
        let handle = state.spawned.get().and_then(|spawned| lock(spawned.as_ref().ok()?).take());
        if let Some(handle) = handle.filter(|_| callback::may_wait()) {
            // The thread contains every panic of user code, and has nothing to return.
            let _ = handle.join();
        }
    }

    #[cfg(all(test, not(loom)))]
    pub(super) fn earliest_timer(&self) -> Option<Deadline> {
        lock(&self.state().schedule).timers.earliest()
    }
}

impl State {
    fn unpark(&self) {
        // Pairs with the fence in `run`: either we see the thread, or it sees our request. It pairs
        // with itself too: either we see that the start failed, or the starter sees our request.
        fence(SeqCst);
        if let Some(thread) = self.unparker.get() {
            thread.unpark();
        }
    }

    fn run(&self) {
        callback::enter_background();
        self.unparker.get_or_init(thread::current);
        // Pairs with the fence in `unpark`.
        fence(SeqCst);
        // Callbacks may use up an unpark, so the requests are always read just before parking.
        loop {
            let awake = delay_forks();
            let mut schedule = lock(&self.schedule);
            if schedule.is_stopped {
                return;
            }
            let now = TimeSource::System.now();
            for task in self.requests.take_all() {
                schedule.timers.set(task, after(now, PAUSE));
            }
            if let Some((id, task)) = schedule.timers.pop_due(now) {
                let cache = task.upgrade().and_then(|task| task.cache.upgrade());
                schedule.sweeping = Some(id);
                drop(schedule);
                self.sweep(task, cache);
            } else {
                let sleep = schedule.timers.sleep_from(now);
                drop((schedule, awake));
                match sleep {
                    Some(sleep) => thread::park_timeout(sleep),
                    None => thread::park(),
                }
            }
        }
    }

    fn sweep(&self, task: Weak<Task>, cache: Option<Arc<dyn Sweep>>) {
        // If a callback has dropped the last handle, the whole cache is dropped here.
        let next = catch_panic(|| cache.map_or(NextSweep::WhenCalled, |cache| cache.sweep()));
        if PAUSE.is_zero() && matches!(next, Some(NextSweep::Soon)) {
            // Under loom, this is the only way for the thread that holds up the sweep to get on.
            thread::yield_now();
        }
        let wait = match next.unwrap_or(NextSweep::Soon) {
            NextSweep::Now => Some(Duration::ZERO),
            NextSweep::Soon => Some(PAUSE),
            NextSweep::After(wait) => Some(wait.max(PAUSE)),
            NextSweep::WhenCalled => None,
        };

        let mut schedule = lock(&self.schedule);
        schedule.sweeping = None;
        if let Some(wait) = wait {
            schedule.timers.set(task, after(TimeSource::System.now(), wait));
        }
        self.sweep_ended.notify_all();
    }
}

/// The time of a timer that is set at `now`. One with no wait still comes after the timers that were due earlier.
fn after(now: Moment, wait: Duration) -> Deadline {
    now.as_deadline().plus(Span::new(Some(wait)))
}
