//! The engine: the entries of one cache, and every operation on them.
//!
//! Front ends see only the names that this file exports and the `pub(crate)` methods of [`Engine`]. Nodes, views, shards
//! and deferred work are private, so nothing outside can put the steps of an operation in the wrong order.
//!
//! # Operations
//!
//! | File | Operations |
//! |---|---|
//! | `read.rs` | `get`, `get_answer`, `get_with_ttl`, `get_guard`, `get_batch`, `reader` |
//! | `scan.rs`, `rank.rs`, `tickets.rs` | [`Scan`], `ranked` |
//! | `write.rs` | `insert`, and `insert_simply` if the cache `is_simple` |
//! | `remove.rs` | `remove`, `retain`, `remove_keys`, `clear` |
//! | `tagged.rs` | `remove_tagged` |
//! | `modify.rs` | `compute`, `set_ttl`, `set_pinned` |
//! | `load/` | `try_load`; [`LoadRole::new`] and then a [`Leader`] or a [`Waiter`]; `stale_value`; a [`WriteWatch`] for read-ahead |
//! | `update/` | `begin_update` and then an [`Update`] |
//! | `refresh.rs` | `next_refresh` and then a [`RefreshAttempt`] |
//! | `snapshot/` | `hottest_first`, `export`; `begin_restore`, `import` |
//! | `record.rs` | a [`Record`] for each entry of a bounded `Map` |
//! | `evict/`, `expire.rs`, `sweep.rs`, `doubt.rs` | `evict`, `set_capacity`, `remove_expired`, `run_pending_tasks`, `handle_gap` |
//!
//! # The states of a key
//!
//! A key has at most one *node* in the index. Its slot there also holds a *mark*, so one compare-and-swap checks both.
//!
//! | State | The node holds | Mark | A read finds | It ends by |
//! |---|---|---|---|---|
//! | vacant | | | nothing | a write, or the start of a load or update |
//! | loading | a placeholder: the key and a flight | `Expired` | nothing | the loaded value, or any write or removal, which *supersedes* the load |
//! | live | the key and a value | `Queued`, or one of the pinned marks | the value | a write, a removal, eviction or its deadline |
//! | expired | the same, past a deadline | any, until someone sets `Expired` | nothing | the first call or timer that removes it |
//! | stale | an expired value, within its stale window | `Expired` | nothing, but `stale_value` does | the window's end, eviction, or any write or removal |
//! | absent | the key and a deadline | `Expired` | nothing, but `get_answer` does | the same |
//!
//! Expiry is final: whoever sees a deadline pass overwrites it with "passed", which nothing changes. A stale entry keeps
//! its slot during a load, whose placeholder is *attached* to it.
//!
//! # The life of a node
//!
//! ```text
//! NodeMemory -fill-> OwnedNode -link-> in the index -unlink-> Unlinked -drop key and value-> EmptyNode -> NodeMemory
//! ```
//!
//! The thread whose compare-and-swap unlinks a node owns it, so each removal is reported and retired exactly once.
//!
//! # Who may touch what
//!
//! | What | May be read by | May be changed by |
//! |---|---|---|
//! | a node's key and value | a guard that has announced its hash, or a counted reference | nobody; they are dropped once both are gone |
//! | its hash, shape, stamp and weight | any guard | nobody, except that the holder of a map's entry changes its weight |
//! | its use count, deadlines and timer number, and its refresh, stale and flight states | any guard | any guard, atomically |
//! | a slot and its mark | any guard | any guard, by compare-and-swap |
//! | a shard's rings, timers and garbage | the thread that has claimed it | that thread |
//! | the budget | anyone | whoever is about to unlink an entry, or has just linked one |
//!
//! # The stages of a write
//!
//! 1. It takes a guard and searches the index. The user's `Eq`, closures and clock run up to here.
//! 2. It claims a shard and changes the index, the budget, the rings and the timers. No user code runs, so this stage
//!    cannot block, panic or call back in.
//! 3. It releases both. Its `PendingWork` then tells the listener, and drops the values that no reader can hold.
//!
//! `write.rs`, `commit.rs` and `pending.rs` have one stage each. `fast.rs` takes a write that meets nothing unusual
//! through all three at once, and hands any other to them.
//!
//! Only the first stage needs the types of the key and value. [`Engine`] has it, and derefs to a `RawEngine` for the
//! rest, which is compiled once. Every node of an `Engine<K, V>` holds a `K`, and a `V` if it has a value. No node or
//! view of one engine is ever given to another.

mod budget;
mod claim;
mod commit;
mod doubt;
mod evict;
mod expire;
mod fast;
#[cfg(feature = "memory")]
mod footprint;
mod horizon;
mod index;
mod load;
mod lookup;
mod maintain;
mod modify;
mod node;
mod observer;
mod pending;
mod policy;
mod rank;
mod read;
mod reclaim;
mod record;
mod refresh;
mod remove;
mod restores;
mod scan;
mod settings;
mod shard;
#[cfg(any(feature = "serde", all(test, loom)))]
mod snapshot;
mod state;
mod stats;
mod subscription;
mod sweep;
mod sweeper;
mod tagged;
mod tickets;
mod update;
mod walk;
mod wheel;
mod write;
mod write_stamps;
mod write_watch;

pub(crate) use load::{
    BulkCall, IfAbsent, Leader, LoadRole, NotReserved, Request, StaleIf, Waiter,
};
pub(crate) use lookup::{Access, Purpose};
pub(crate) use modify::KeyArgument;
#[cfg(feature = "memory")]
pub(crate) use observer::Observer;
pub use policy::Policy;
pub(crate) use rank::End;
pub(crate) use read::{EntryGuard, QuickRead, Reader};
pub(crate) use record::{Record, RecordTerms, RemovalHooks, SavedDeadlines};
pub(crate) use refresh::{RefreshAttempt, RefreshTerms};
pub(crate) use scan::Scan;
pub(crate) use settings::{RawSettings, RefreshHook, RefreshTime, Settings};
#[cfg(feature = "serde")]
pub(crate) use snapshot::{SavedEntry, Source, Staleness};
pub(crate) use state::RawEngine;
pub(crate) use state::{Engine, SweeperHandle};
#[cfg(feature = "bus")]
pub(crate) use subscription::Subscription;
pub use sweeper::Sweeper;
#[cfg(doc)]
use update::Update;
pub(crate) use write::InsertMode;
pub(crate) use write_watch::WriteWatch;
