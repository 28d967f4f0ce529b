//! A tower layer that caches HTTP responses, as a shared cache in the sense of RFC 9111.
//!
//! ```
//! use axum::{Router, routing::get};
//! use secondhand::http::CacheLayer;
//!
//! let cache = CacheLayer::new(64 << 20, None);
//! let news = get(|| async { ([("cache-control", "public, max-age=10")], "slow") });
//! let app: Router = Router::new().route("/", news).layer(cache.clone());
//!
//! cache.purge(&"http://example.com/".parse().unwrap());
//! assert_eq!(cache.stats().hits, 0);
//! ```
//!
//! **One client's response is given to others,** and the layer can judge only by what passes through it:
//!
//! - **Check access outside the layer,** or hits will skip the check.
//! - **A request with credentials shares a response only if that says so,** with `public`, `s-maxage` or `Vary`. The
//!   layer knows cookies and the usual fields for keys, tokens and sessions, and you can
//!   [add others](CacheLayer::credential_field). If your service knows a user by something that is not in the request's
//!   fields, such as an address or a certificate, that user's pages must say `Cache-Control: private`.
//! - **It must know each request's full path.** It recovers the prefix that axum 0.8 strips in `nest` and
//!   `nest_service`. If anything else strips one, put the layer outside that, or give it a [`key`](CacheLayer::key)
//!   function.
//! - **Its clones share one cache.** Give two services that answer the same URI differently a layer each.
//!
//! The page `docs/http.md` says what is stored, and in which order to stack other layers.

mod body;
mod bypass;
mod config;
mod credentials;
mod encoding;
mod exchange;
mod fields;
#[cfg(feature = "bus")]
mod fleet;
mod forwarding;
mod freshness;
mod head;
mod inner;
mod key;
mod layer;
mod location;
mod miss;
mod nesting;
mod request;
mod request_body;
mod resource;
mod respond;
mod service;
mod spelling;
mod state;
mod stats;
mod status;
mod storage;
mod striped;
mod survey;
mod timer;
mod vary;

pub use body::CacheBody;
pub use layer::CacheLayer;
pub use service::{CacheFuture, CacheService};
pub use stats::Stats;
