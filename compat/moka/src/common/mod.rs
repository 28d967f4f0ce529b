//! The methods that are the same in `sync` and `future`, as macros, since moka gives each its own types.

mod builder;
mod cache;
mod selector;

pub(crate) use builder::{build_methods, cache_builder};
pub(crate) use cache::cache_type;
pub(crate) use selector::entry_selectors;
