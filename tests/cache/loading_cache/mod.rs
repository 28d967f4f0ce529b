//! `LoadingCache`.

mod batching;
mod blocking;
#[cfg(feature = "tokio")]
mod paused;
mod settings;
#[cfg(feature = "tracing")]
mod tracing;

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use secondhand::{Answer, Builder, LoadError, LoadingBuilder, LoadingCache, Task};
use tokio::sync::oneshot;

type Error = &'static str;
type Numbers = LoadingCache<u32, u32, Error>;
type Rows = Vec<(u32, Result<u32, Error>)>;
type Reply = oneshot::Sender<Result<Rows, Error>>;
type Untaken = (Vec<u32>, Reply);
type Asking<'c> = Pin<Box<dyn Future<Output = Result<Answer<u32>, LoadError<Error>>> + 'c>>;

/// A bulk loader and an executor that do nothing until the test says so.
#[derive(Clone, Default)]
struct Source {
    tasks: Arc<Mutex<VecDeque<Task>>>,
    calls: Arc<Mutex<VecDeque<Untaken>>>,
}

/// Dropping it makes the loader panic.
struct Call {
    keys: Vec<u32>,
    reply: Reply,
    source: Source,
}

impl Source {
    /// Batches have up to 10 keys, and their delay never ends.
    fn attach(&self, builder: Builder<u32, u32>) -> LoadingBuilder<u32, u32, Error> {
        // A task keeps its cache alive, so the cache must not keep the tasks.
        let (tasks, calls) = (Arc::downgrade(&self.tasks), Arc::clone(&self.calls));
        let spawn = move |task| {
            if let Some(tasks) = tasks.upgrade() {
                tasks.lock().unwrap().push_back(task);
            }
        };
        let load = move |keys| {
            let (reply, replied) = oneshot::channel();
            calls.lock().unwrap().push_back((keys, reply));
            async { replied.await.expect("the test has planted a panic") }
        };
        builder.bulk_loader_async(spawn, load).batch(10, Duration::MAX)
    }

    /// Polls the tasks, and those that they start, until they are all waiting.
    fn run(&self) {
        for _ in 0..3 {
            let tasks = std::mem::take(&mut *self.tasks.lock().unwrap());
            for mut task in tasks {
                if poll(&mut task).is_none() {
                    self.tasks.lock().unwrap().push_back(task);
                }
            }
        }
    }

    fn try_call(&self) -> Option<Call> {
        self.run();
        let (keys, reply) = self.calls.lock().unwrap().pop_front()?;
        Some(Call { keys, reply, source: self.clone() })
    }

    #[track_caller]
    fn call(&self, keys: impl IntoIterator<Item = u32>) -> Call {
        let call = self.try_call().expect("the loader was not called");
        assert_eq!(call.keys, Vec::from_iter(keys));
        call
    }

    fn drop_tasks(&self) {
        let _tasks = std::mem::take(&mut *self.tasks.lock().unwrap());
    }
}

impl Call {
    fn end(self, result: Result<Rows, Error>) {
        self.reply.send(result).expect("the call was cancelled");
        self.source.run();
    }

    /// Gives each key a value that is `more` than it.
    fn answer(self, more: u32) {
        let rows = self.keys.iter().map(|key| (*key, Ok(key + more))).collect();
        self.end(Ok(rows));
    }
}

fn poll<F: Future + ?Sized>(future: &mut Pin<Box<F>>) -> Option<F::Output> {
    match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// Begins a call that must wait.
#[track_caller]
fn ask(cache: &Numbers, key: u32) -> Asking<'_> {
    let mut asking: Asking = Box::pin(async move { cache.get_async(&key).await });
    assert!(poll(&mut asking).is_none(), "{key} was answered at once");
    asking
}

#[track_caller]
fn answer(mut asking: Asking<'_>) -> Result<Answer<u32>, LoadError<Error>> {
    poll(&mut asking).expect("the caller is still waiting")
}

#[track_caller]
fn value(asking: Asking<'_>) -> Option<u32> {
    answer(asking).unwrap().into_value()
}

/// The answer to a call that must not wait.
#[track_caller]
fn at_once(cache: &Numbers, key: u32) -> Answer<u32> {
    answer(Box::pin(cache.get_async(&key))).unwrap()
}

fn failed(error: Error) -> LoadError<Error> {
    LoadError::Failed(Arc::new(error))
}
