//! The layer's tests. `differential` holds it to the real moka, and the others cover what that cannot.

mod concurrency;
mod differential;
mod expiry;
mod listeners;
mod support;
mod types;
