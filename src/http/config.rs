//! The settings of one layer.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;

use crate::expiry::TimeSource;

type KeyFunction = Arc<dyn Fn(&Parts) -> Vec<u8> + Send + Sync>;

#[derive(Clone)]
pub(super) struct Config {
    pub(super) max_bytes: u64,
    pub(super) max_body: u64,
    pub(super) max_wait: Duration,
    pub(super) default_ttl: Duration,
    pub(super) key: Option<KeyFunction>,
    pub(super) stores_set_cookie: bool,
    pub(super) uses_heuristics: bool,
    pub(super) stale_if_unreachable: Duration,
    pub(super) time: TimeSource,
}
