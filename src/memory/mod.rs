//! Limits in bytes of memory: for one cache, and for several together.
//!
//! A limit is a capacity, with a weigher that counts bytes. A budget only changes its caches' capacities.
//!
//! | Module | Job |
//! |---|---|
//! | `limit`, `weigh` | the builder's settings, and what an entry weighs |
//! | `budget`, `pool`, `rebalancer` | the public budget, its members' capacities, and its thread |
//! | `ghosts` | sample the misses that more memory would have saved |
//! | `demand`, `shares` | work out from those what memory is worth to each cache, and divide it |

mod budget;
mod demand;
mod ghosts;
mod limit;
mod pool;
mod rebalancer;
mod shares;
mod weigh;

pub use budget::{MemoryBudget, MemoryLimit};
pub use weigh::json_heap_size;
