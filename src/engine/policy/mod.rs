//! The eviction policy. docs/policy.md gives the algorithm.
//!
//! - A [`Ticket`](crate::engine::node::Ticket) stands for an entry in the order of eviction.
//! - A *ring* is a FIFO queue of tickets. Its front, where eviction pops the next ticket, is the *hand*, as in CLOCK.
//! - Each shard has two rings, as in S3-FIFO: *probation* for new keys, and *main* for keys that have been reused.
//!   A third holds the entries that were stored as *cold*.
//! - The *history* holds fingerprints of evicted keys (*ghosts*), so that a key that returns soon can skip probation.
//! - [`AdaptiveState`] is shared by all shards. It holds the history and the *target* length of probation.
//! - `misses.rs` learns from lookups. `tuning.rs` and `trial.rs` learn from longer stretches of time, and may switch the
//!   order of eviction to LRU.
//!
//! All of this state is advisory: a race here can lower the hit ratio, but cannot affect correctness.
//!
//! # The reason for each rule
//!
//! - Filling main first lets a loop that is larger than the cache keep hitting on a part of its keys.
//! - The test of a ghost's age keeps out of main the keys that return too late to have been hits there.
//! - Any call that looks for a key can show a regret, including `peek`, `remove` and a `Map`'s. A missed lookup from
//!   probation counts for more than one from main, because a long probation is the safer mistake.
//! - An invalidation usually means that the source has changed, and not that anyone wanted the key. So it takes no room that
//!   reads need.
//! - Rarity lets a cache that is seldom read learn in as few writes as any other.
//! - The streak and the periods lengthen probation when keys are used twice, far apart. Single steps are too slow for that,
//!   and large steps on any single regret would lose hits on loops and scans.
//! - Trying LRU covers the workloads that no length of probation suits. Hits cost the same meanwhile, but an insert moves the
//!   hand about eight times as far. So a trial that fails doubles the regrets that the next one needs.
//! - Sizes make heavy values compete with each other for probation's room, and not with the hot entries in main. A heavy
//!   value must also return sooner than a light one to earn a place in main.
//!
//! A pinned entry loses its ticket when the hand meets it, or sooner if many entries are pinned.

mod adaptive;
mod decisions;
mod history;
mod misses;
mod order;
mod ring;
mod rings;
mod trial;
mod tuning;

pub(crate) use adaptive::AdaptiveState;
pub(crate) use history::History;
pub(crate) use misses::{SAMPLE_BITS, is_sampled};
#[cfg(feature = "serde")]
pub(crate) use order::NewestPositions;
pub use order::Policy;
pub(crate) use order::{MAX_USES, Position, Queue, Rank, Standing};
pub(crate) use ring::{COLD_PARTS_PER_ENTRY, Laps, NotedTicket, Ring, SizeClass};
pub(crate) use rings::{ListCursor, RingGauges, Rings};
pub(crate) use tuning::Lookups;
