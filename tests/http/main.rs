//! The HTTP layer, in hyper and in axum, over loopback sockets.

#[cfg(feature = "bus")]
mod bus;
mod clones;
mod collapsing;
mod costs;
mod credentials;
mod encodings;
#[cfg(feature = "redis")]
mod fleet;
mod freshness;
mod fuzz;
#[cfg(feature = "metrics")]
mod metrics;
mod middleware;
mod nesting;
mod privacy;
mod proxies;
mod purging;
#[cfg(feature = "redis")]
#[allow(dead_code, reason = "each program uses only some of this")]
#[path = "../support/redis.rs"]
mod redis_server;
mod shield;
mod site;
mod slow;
mod standards;
mod streaming;
#[path = "../support/mod.rs"]
mod support;
mod tower_stack;
mod validation;
