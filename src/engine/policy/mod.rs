//! The eviction policy. docs/policy.md gives the algorithm and what each part of it is worth.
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
