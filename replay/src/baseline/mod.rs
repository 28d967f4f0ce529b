//! What other policies would hit on the same requests.

mod lru;
mod optimum;

pub use lru::lru_hits;
pub use optimum::Optimum;
