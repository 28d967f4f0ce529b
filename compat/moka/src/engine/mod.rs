//! moka's behaviour, on a `secondhand::Cache`. The `sync` and `future` caches both wrap an [`Engine`].

mod cache;
mod compute;
mod config;
mod expiry;
mod iter;
mod key;
mod load;
mod notifier;
mod weight;

pub(crate) use cache::Engine;
pub(crate) use compute::IfBusy;
pub(crate) use config::Config;
pub use iter::Iter;
pub(crate) use key::{Borrowed, Owned};
pub(crate) use notifier::Listener;
