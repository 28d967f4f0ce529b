//! The HTTP layer, in hyper and in axum, over loopback sockets.

mod collapsing;
mod freshness;
mod fuzz;
mod nesting;
mod privacy;
mod site;
mod streaming;
#[path = "../support/mod.rs"]
mod support;
mod tower_stack;
mod validation;
