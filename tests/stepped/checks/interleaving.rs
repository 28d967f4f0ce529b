//! Seeded schedules that switch threads between any two atomic steps, checked for linearizability.
//!
//! Two cores seldom interleave calls finely, and loom explores only short races.

use std::sync::{Arc, Condvar, Mutex};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::before_each_step;

use crate::history::Recorder;
use crate::support::seeds;

const THREADS: usize = 3;

/// Lets one thread run at a time.
struct Scheduler {
    state: Mutex<State>,
    wake: [Condvar; THREADS],
}

struct State {
    rng: StdRng,
    /// One step in this many is followed by a switch.
    stride: u32,
    running: usize,
    unfinished: Vec<usize>,
}

impl Scheduler {
    fn switch(&self, state: &mut State) {
        if !state.unfinished.is_empty() {
            state.running = state.unfinished[state.rng.random_range(0..state.unfinished.len())];
            self.wake[state.running].notify_one();
        }
    }

    fn step(&self, thread: usize) {
        let mut state = self.state.lock().unwrap();
        let stride = state.stride;
        if state.running == thread && state.rng.random_ratio(1, stride) {
            self.switch(&mut state);
        }
        drop(self.wake[thread].wait_while(state, |state| state.running != thread));
    }
}

/// A thread's place in a schedule. It is given up on a panic too, so that the others finish.
struct Seat(Arc<Scheduler>, usize);

impl Drop for Seat {
    fn drop(&mut self) {
        before_each_step(None);
        let mut state = self.0.state.lock().unwrap();
        state.unfinished.retain(|thread| *thread != self.1);
        self.0.switch(&mut state);
    }
}

#[test]
fn histories_of_finely_interleaved_threads_are_linearizable() {
    for seed in seeds(3_000) {
        let mut rng = StdRng::seed_from_u64(seed);
        let (recorder, mut events) = (&Recorder::new(&mut rng, 5), Vec::new());
        (0..rng.random_range(0..8)).for_each(|_| recorder.call(&mut rng, &mut events));
        let stride = [4, 16, 50][rng.random_range(0..3)];
        let state = State { rng, stride, running: 0, unfinished: Vec::from_iter(0..THREADS) };
        let scheduler = Arc::new(Scheduler { state: Mutex::new(state), wake: Default::default() });

        std::thread::scope(|scope| {
            let threads = [0, 1, 2].map(|thread| {
                let scheduler = Arc::clone(&scheduler);
                scope.spawn(move || {
                    let _seat = Seat(Arc::clone(&scheduler), thread);
                    scheduler.step(thread);
                    before_each_step(Some(Box::new(move || scheduler.step(thread))));
                    let (mut rng, mut events) =
                        (StdRng::seed_from_u64(seed << 8 | thread as u64), Vec::new());
                    (0..4).for_each(|_| recorder.call(&mut rng, &mut events));
                    events
                })
            });
            events.extend(
                threads
                    .into_iter()
                    .flat_map(|thread| thread.join().unwrap_or_else(|_| panic!("seed {seed}"))),
            );
        });
        recorder.check(events, seed);
    }
}
