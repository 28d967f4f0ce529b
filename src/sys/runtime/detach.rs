//! Running a future as a task, for a caller that may stop waiting for it.
//!
//! The task and the caller share one mutex, under which no user code runs.

use std::future::poll_fn;
use std::mem;
use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::thread;

use super::task::{Task, catch_unwind};
use crate::sys::callback::Incidents;
use crate::sys::sync::{Mutex, lock};

type Work<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// What the task leaves for the caller.
enum Handoff<T> {
    Ended(thread::Result<T>),
    /// The task was dropped, so the caller does the rest.
    Unfinished(Work<T>),
}

enum Mailbox<T> {
    Empty(Option<Waker>),
    Full(Handoff<T>),
}

/// The task's side. If the caller has gone, what it leaves is dropped with the mailbox.
struct Runner<T> {
    /// It is `None` once something has been left for the caller.
    work: Option<Work<T>>,
    mailbox: Arc<Mutex<Mailbox<T>>>,
    incidents: Arc<Incidents>,
}

impl<T> Runner<T> {
    async fn run(mut self) {
        let Some(work) = &mut self.work else { return };
        let result = catch_unwind(work).await;
        if result.is_err() {
            self.incidents.count_panic();
        }
        self.work = None;
        self.leave(Handoff::Ended(result));
    }

    fn leave(&self, handoff: Handoff<T>) {
        let before = mem::replace(&mut *lock(&self.mailbox), Mailbox::Full(handoff));
        if let Mailbox::Empty(Some(waker)) = before {
            self.incidents.catch_panic(|| waker.wake());
        }
    }
}

impl<T> Drop for Runner<T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take() {
            self.leave(Handoff::Unfinished(work));
        }
    }
}

/// Has `spawn` run `work`, and returns a future of its output. Dropping that future does not cancel it.
pub(crate) fn detach<T: Send + 'static, S: FnOnce(Task)>(
    work: Work<T>,
    incidents: Arc<Incidents>,
    spawn: S,
) -> impl Future<Output = T> + use<T, S> {
    let mailbox = Arc::new(Mutex::new(Mailbox::Empty(None)));
    spawn(Box::pin(Runner { work: Some(work), mailbox: Arc::clone(&mailbox), incidents }.run()));
    let handoff = poll_fn(move |context| {
        let waiting = Mailbox::Empty(Some(context.waker().clone()));
        let before = mem::replace(&mut *lock(&mailbox), waiting);
        if let Mailbox::Full(handoff) = before { Poll::Ready(handoff) } else { Poll::Pending }
    });
    async move {
        let work = match handoff.await {
            Handoff::Ended(result) => {
                return result.unwrap_or_else(|payload| resume_unwind(payload));
            }
            Handoff::Unfinished(work) => work,
        };
        work.await
    }
}
