//! What the user has chosen for a broker.

use std::time::Duration;

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) channel: String,
    pub(super) timeout: Duration,
    pub(super) stall_timeout: Duration,
}
