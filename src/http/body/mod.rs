//! Response bodies: passing them on, sharing them as they arrive, and bounding their memory.

mod arrival;
mod backlog;
mod budget;
mod cache_body;
mod readers;
mod tee;
mod upstream;

pub(super) use arrival::{BodySink, NotStored, TeeSettings};
pub(super) use budget::BodyBudget;
pub use cache_body::CacheBody;
pub(super) use tee::Tee;
pub(super) use upstream::{BoxError, Upstream};
