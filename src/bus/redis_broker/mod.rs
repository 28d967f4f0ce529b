//! A broker over Redis's publish and subscribe.
//!
//! Redis promises delivery only from one server to that server's own subscribers. So the whole fleet meets on one
//! server, the *primary*, and a failover is made safe from both ends:
//!
//! - A subscriber that finds that the primary has moved subscribes there, and so clears its caches.
//! - A publisher that finds the same sends its recent messages again, for the subscribers that moved before it did.
//!
//! `locator` finds the primary, `publisher` keeps a connection to it, and `subscription` follows the publisher.

mod broker;
#[cfg(feature = "redis-cluster")]
mod cluster;
mod connection;
mod history;
mod locator;
mod publisher;
#[cfg(feature = "redis-sentinel")]
mod sentinel;
mod subscription;
mod url;

pub use broker::RedisBroker;
pub use url::UrlError;
