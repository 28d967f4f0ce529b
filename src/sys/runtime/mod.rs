//! Running futures: on the calling thread, as tasks of any runtime, and on tokio.

mod block;
mod context;
mod detach;
#[cfg(feature = "tokio")]
mod listener;
mod reentry;
mod task;
#[cfg(any(feature = "bus", feature = "http"))]
mod timer;

pub(crate) use block::{block_on, block_on_until};
pub(crate) use context::RuntimeContext;
pub(crate) use detach::detach;
#[cfg(feature = "tokio")]
pub(crate) use listener::{AsyncListener, NoticeQueue};
pub(crate) use reentry::{Group, RunningOn};
#[cfg(feature = "tokio")]
pub use task::tokio_spawner;
pub use task::{Spawned, Task, spawn_thread};
pub(crate) use task::{catch_unwind, yield_to_other_tasks};
#[cfg(any(feature = "bus", feature = "http"))]
pub(crate) use timer::{delay, until};
