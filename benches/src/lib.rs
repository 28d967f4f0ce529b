//! What the benchmark programs share.
//!
//! | Program | Measures |
//! |---|---|
//! | `cargo bench -p secondhand-benches` | single operations on one thread |
//! | `compare` | throughput under contention, as a ratio to a peer |
//! | `hit-ratio` | hit ratios on a folder of traces |
//! | `worst-case` | the synthetic workloads on which our hit ratio is furthest below LRU's |
//! | `memory` | resident bytes an entry, and the size of an empty cache |
//! | `max-memory`, `budget` | limits in bytes, and their sharing, with `--features memory` |
//! | `live-values` | the most values alive at once, in the cache or waiting to be dropped |
//! | `http` | hits through the HTTP layer, with `--features http` |
//! | `invalidation`, `shared-tier` | a bus and a tier in Redis, with `--features redis` |
//! | `snapshot` | the time and extra memory of a save and a restore, with `--features serde` |
//! | `latency` | the slowest gets and inserts, growth included |
//!
//! Run one with `cargo run --release -p secondhand-benches --bin NAME -- --help`. With
//! `--no-default-features`, quick_cache and lru are the only peers that are built.

pub mod keys;
pub mod process;
pub mod stats;
pub mod subject;
pub mod table;
pub mod trace;
