//! One sweeper thread, and the caches that it serves.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, Weak};
use std::time::{Duration, Instant};

use super::alarm::{Alarm, Attendance};
use super::{NextSweep, Sweep};
use crate::callback::{self, contain};
use crate::memory::OnceBox;
use crate::sync::{AtomicBool, Condvar, Mutex, Relaxed, SeqCst, fence, lock, sized, thread};

/// How long the thread waits after a ring, and between sweeps of a busy cache, so that each sweep
/// has a batch to work on. Reports and drops are late by about this much.
const PAUSE: Duration = Duration::from_millis(if cfg!(loom) { 0 } else { sized(15, 1) as u64 });
/// The longest sleep. A longer one might not fit in an `Instant`.
const LONGEST_SLEEP: Duration = Duration::from_secs(365 * 24 * 3_600);

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PostId(u64);

struct Post {
    cache: Weak<dyn Sweep>,
    alarm: Arc<Alarm>,
    due: Option<Instant>,
}

/// The thread ends when there are no posts, and none can be added then.
#[derive(Default)]
struct Roster {
    /// A post is `None` while its cache is being built.
    posts: BTreeMap<PostId, Option<Post>>,
    last_id: PostId,
    /// The cache to which the thread holds a strong reference.
    sweeping: Option<PostId>,
}

#[derive(Default)]
pub(super) struct Worker {
    /// Whether some caller has taken it on itself to start the thread.
    started: AtomicBool,
    /// Set by that caller: the thread's handle, or `None` if it could not be started.
    spawned: OnceBox<Option<Mutex<Option<thread::JoinHandle<()>>>>>,
    /// Set by the thread.
    thread: OnceBox<thread::Thread>,
    /// Writers never take this.
    roster: Mutex<Roster>,
    sweep_ended: Condvar,
}

impl Worker {
    pub(super) fn with_one_post() -> (Arc<Self>, PostId) {
        let worker = Arc::new(Self::default());
        lock(&worker.roster).posts.insert(PostId::default(), None);
        (worker, PostId::default())
    }

    /// Adds a post, unless the worker has lost its last.
    pub(super) fn add_post(&self) -> Option<PostId> {
        let mut roster = lock(&self.roster);
        if roster.posts.is_empty() {
            return None;
        }
        let id = PostId(roster.last_id.0 + 1);
        roster.last_id = id;
        roster.posts.insert(id, None);
        Some(id)
    }

    pub(super) fn fill_post(&self, id: PostId, cache: Weak<dyn Sweep>, alarm: Arc<Alarm>) {
        lock(&self.roster).posts.insert(id, Some(Post { cache, alarm, due: None }));
    }

    /// Returns once the thread has let go of this cache, and has ended if it has no other.
    pub(super) fn remove_post(&self, id: PostId) {
        let may_wait = callback::may_wait();
        let mut roster = lock(&self.roster);
        while may_wait && roster.sweeping == Some(id) {
            if let Some(post) = roster.posts.get_mut(&id) {
                *post = None;
            }
            roster = self.sweep_ended.wait(roster).unwrap_or_else(PoisonError::into_inner);
        }
        roster.posts.remove(&id);
        let was_last = roster.posts.is_empty();
        drop(roster);
        if was_last {
            self.unpark();
            let handle = self.spawned.get().and_then(|spawned| lock(spawned.as_ref()?).take());
            if let Some(handle) = handle.filter(|_| may_wait) {
                // The thread contains every panic of user code, and has nothing to return.
                let _ = handle.join();
            }
        }
    }

    /// Has the thread look at its alarms, and starts it if need be. It takes no lock.
    pub(super) fn wake(self: &Arc<Self>) -> Attendance {
        if !self.started.load(Relaxed) && !self.started.swap(true, Relaxed) {
            let worker = Arc::clone(self);
            let handle =
                thread::Builder::new().name("secondhand".into()).spawn(move || worker.run());
            self.spawned.get_or_init(|| handle.ok().map(|handle| Mutex::new(Some(handle))));
        }
        self.unpark();
        if let Some(None) = self.spawned.get() {
            Attendance::Unavailable
        } else {
            Attendance::Arranged
        }
    }

    fn unpark(&self) {
        // Pairs with the fence in `run`: either we see the thread, or it sees our ring.
        fence(SeqCst);
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }

    fn run(&self) {
        callback::enter_background();
        self.thread.get_or_init(thread::current);
        // Pairs with the fence in `unpark`.
        fence(SeqCst);
        // Callbacks may use up an unpark, so the alarms are always read just before parking.
        while let Some((due, next)) = self.plan() {
            match next {
                _ if !due.is_empty() => due.into_iter().for_each(|id| self.sweep(id)),
                Some(wait) => thread::park_timeout(wait),
                None => thread::park(),
            }
        }
    }

    /// The caches that are due and the wait for the next, or `None` if there are no caches.
    fn plan(&self) -> Option<(Vec<PostId>, Option<Duration>)> {
        let mut roster = lock(&self.roster);
        let now = Instant::now();
        let (mut due, mut next) = (Vec::new(), None::<Duration>);
        for (id, post) in
            roster.posts.iter_mut().filter_map(|(id, post)| Some((*id, post.as_mut()?)))
        {
            if post.alarm.is_rung() {
                post.due = Some(post.due.map_or(now + PAUSE, |due| due.min(now + PAUSE)));
            }
            match post.due.map(|due| due.saturating_duration_since(now)) {
                Some(Duration::ZERO) => due.push(id),
                Some(wait) => next = Some(next.map_or(wait, |next| next.min(wait))),
                None => {}
            }
        }
        (!roster.posts.is_empty()).then_some((due, next))
    }

    fn sweep(&self, id: PostId) {
        let mut roster = lock(&self.roster);
        let cache = roster.posts.get(&id).and_then(|post| post.as_ref()?.cache.upgrade());
        roster.sweeping = Some(id);
        drop(roster);

        // If a callback has dropped the last handle, the whole cache is dropped here.
        let next = contain(|| cache.map_or(NextSweep::WhenCalled, |cache| cache.sweep()));
        if PAUSE.is_zero() && matches!(next, Some(NextSweep::Soon)) {
            // Under loom, where this is the only way for whoever is in the way to get on.
            thread::yield_now();
        }
        let wait = match next.unwrap_or(NextSweep::Soon) {
            NextSweep::Now => Some(Duration::ZERO),
            NextSweep::Soon => Some(PAUSE),
            NextSweep::After(wait) => Some(wait.clamp(PAUSE, LONGEST_SLEEP)),
            NextSweep::WhenCalled => None,
        };

        let mut roster = lock(&self.roster);
        roster.sweeping = None;
        if let Some(Some(post)) = roster.posts.get_mut(&id) {
            post.due = wait.map(|wait| Instant::now() + wait);
        }
        self.sweep_ended.notify_all();
    }
}
