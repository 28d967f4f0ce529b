//! Response bodies: passing them on, sharing them as they arrive, and bounding their memory.

mod budget;
mod cache_body;
mod tee;
mod upstream;

pub(super) use budget::BodyBudget;
pub use cache_body::CacheBody;
pub(super) use tee::{BodySink, NotStored, Tee, TeeLimits};
pub(super) use upstream::{BoxError, Upstream};
