//! A broker over Redis's publish and subscribe.
//!
//! Redis promises delivery only from one server to that server's own subscribers. So the whole fleet meets on one
//! server, the *primary*: the one that a node would reach if it started now. The primary *moves* in a failover, and
//! when an address starts to lead to another server. A move is made safe from both ends:
//!
//! - A subscriber that finds that the primary has moved gives up its subscription, and subscribes there.
//! - A publisher that finds the same sends its recent messages again, for the subscribers that moved before it did.
//!
//! An address does not identify a server, and an open connection stays with its server when the address moves. So the
//! subscribed connection is compared with each connection that publishes, and now and then with a new one.
//!
//! | Module | Job |
//! |---|---|
//! | `locator`, `sentinel`, `cluster`, `advisers` | find the primary's address |
//! | `connection`, `role`, `tls` | reach the primary from an address |
//! | `identity`, `probe` | tell whether two connections reach one server |
//! | `publisher`, `history` | publish on the primary, and repeat after a move |
//! | `subscription`, `reader`, `watcher` | subscribe on the primary, and notice a move |
//! | `scripts` | run a shared tier's scripts on the primary, or on every primary of a cluster |

#[cfg(any(feature = "redis-cluster", feature = "redis-sentinel"))]
mod advisers;
mod broker;
#[cfg(feature = "redis-cluster")]
mod cluster;
mod connection;
mod failure;
mod history;
mod identity;
mod locator;
mod probe;
mod publisher;
mod reader;
mod role;
#[cfg(feature = "shared-tier")]
mod scripts;
#[cfg(feature = "redis-sentinel")]
mod sentinel;
mod settings;
mod subscription;
mod tls;
mod url;
mod watcher;

pub use broker::RedisBroker;
#[cfg(feature = "shared-tier")]
pub(super) use scripts::{ScriptCall, ScriptRunner};
pub use tls::TlsError;
pub use url::UrlError;
