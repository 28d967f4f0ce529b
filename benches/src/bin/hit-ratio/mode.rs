//! Ways for threads to share a trace. A cache that shards by thread must do well in all of them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, mpsc};
use std::thread::{self, ScopedJoinHandle};

use clap::ValueEnum;

use crate::cache::Serve;
use secondhand_benches::trace::Request;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Mode {
    /// one thread
    Single,
    /// threads take short turns in rotation, in the trace's exact order
    Turns,
    /// the work moves: each thread does one long stretch in the trace's order, and then idles
    Moving,
    /// threads run at once, each taking the next few requests from a shared cursor
    Free,
}

/// The threads of a mode that has several.
#[derive(Clone, Copy)]
pub struct Crew {
    pub threads: usize,
    /// Consecutive requests in a short turn.
    pub turn: usize,
}

impl Mode {
    /// Serves each request once, and counts the hits.
    pub fn replay(self, serve: &Serve, requests: &[Request], crew: Crew) -> usize {
        match self {
            Self::Single => hits(serve, requests),
            Self::Turns => in_turns(serve, requests, crew),
            Self::Moving => {
                let turn = requests.len().div_ceil(crew.threads);
                in_turns(serve, requests, Crew { turn, ..crew })
            }
            Self::Free => freely(serve, requests, crew),
        }
    }
}

fn hits(serve: &Serve, requests: &[Request]) -> usize {
    requests.iter().filter(|&&request| serve(request)).count()
}

/// The turns still to be taken pass round a ring of channels. When they run out, or a thread
/// panics, its channel closes and the others follow.
fn in_turns(serve: &Serve, requests: &[Request], crew: Crew) -> usize {
    let (mut senders, receivers): (Vec<_>, Vec<_>) =
        (0..crew.threads).map(|_| mpsc::channel()).unzip();
    (senders[0].send(requests.chunks(crew.turn))).expect("the receiver is alive");
    senders.rotate_left(1);
    thread::scope(|scope| {
        total(receivers.into_iter().zip(senders).map(|(inbox, next)| {
            scope.spawn(move || {
                let mut count = 0;
                for mut turns in inbox {
                    let Some(turn) = turns.next() else { break };
                    count += hits(serve, turn);
                    if next.send(turns).is_err() {
                        break;
                    }
                }
                count
            })
        }))
    })
}

fn freely(serve: &Serve, requests: &[Request], crew: Crew) -> usize {
    let (ready, cursor) = (Barrier::new(crew.threads), AtomicUsize::new(0));
    let take = || requests.chunks(crew.turn).nth(cursor.fetch_add(1, Relaxed));
    let worker = || {
        ready.wait();
        std::iter::from_fn(take).map(|turn| hits(serve, turn)).sum()
    };
    thread::scope(|scope| total((0..crew.threads).map(|_| scope.spawn(worker))))
}

/// Starts all the workers, and only then waits for their counts.
fn total<'scope>(workers: impl Iterator<Item = ScopedJoinHandle<'scope, usize>>) -> usize {
    let workers: Vec<_> = workers.collect();
    (workers.into_iter()).map(|worker| worker.join().expect("the cache panicked")).sum()
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    /// The keys in the order served, and how often the serving thread changed.
    fn observe(mode: Mode) -> (Vec<u64>, usize) {
        let requests: Vec<_> = (0..101).map(|key| Request { key, weight: 1 }).collect();
        let log = Mutex::new(Vec::new());
        let serve = |request: Request| {
            (log.lock().unwrap()).push((request.key, thread::current().id()));
            request.key < 40
        };
        let crew = Crew { threads: 4, turn: 10 };
        assert_eq!(mode.replay(&serve, &requests, crew), 40, "{mode:?}");
        let log = log.into_inner().unwrap();
        let changes = log.windows(2).filter(|pair| pair[0].1 != pair[1].1).count();
        (log.into_iter().map(|(key, _)| key).collect(), changes)
    }

    #[test]
    fn ordered_modes_keep_the_order_and_change_threads_as_they_say() {
        for (mode, changes) in [(Mode::Single, 0), (Mode::Turns, 10), (Mode::Moving, 3)] {
            assert_eq!(observe(mode), ((0..101).collect(), changes), "{mode:?}");
        }
    }

    #[test]
    fn free_threads_serve_each_request_once() {
        let (mut keys, _) = observe(Mode::Free);
        keys.sort_unstable();
        assert_eq!(keys, (0..101).collect::<Vec<_>>());
    }
}
