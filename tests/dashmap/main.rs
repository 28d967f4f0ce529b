//! Runs one program against DashMap and against `secondhand::dashmap`, and compares what they do.
//!
//! The program is compiled once for each, so it also shows that both accept the same source.

#![allow(clippy::duplicate_mod, reason = "the driver is compiled once for each subject")]

mod fixtures;
#[path = "../support/mod.rs"]
mod support;

#[path = "."]
mod theirs {
    use dashmap as subject;
    pub mod driver;
}

#[path = "."]
mod ours {
    use secondhand::dashmap as subject;
    pub mod driver;
}

use std::hash::{BuildHasher, RandomState};

use fixtures::{Colliding, Script};

const STEPS: usize = 1000;

/// Few keys make the steps meet each other, and many make the table grow.
fn compare<S: BuildHasher + Clone + Default + Send + Sync>(keys: u32) {
    for seed in support::seeds(8) {
        let theirs = theirs::driver::run::<S>(Script::new(seed, keys), STEPS);
        let ours = ours::driver::run::<S>(Script::new(seed, keys), STEPS);
        for (line, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
            assert_eq!(ours, theirs, "seed {seed}, line {line}: ours is on the left");
        }
        assert_eq!(ours.len(), theirs.len(), "seed {seed}");
    }
}

#[test]
fn agrees_on_a_few_keys() {
    compare::<RandomState>(6);
}

#[test]
fn agrees_on_many_keys() {
    compare::<RandomState>(400);
}

#[test]
fn agrees_when_hashes_collide() {
    compare::<Colliding>(40);
}
