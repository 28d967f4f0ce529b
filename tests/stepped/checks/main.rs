//! Real threads on the real source, with tiny buckets and batches, under chosen schedules.

mod freezing;
#[path = "../../support/history.rs"]
mod history;
mod interleaving;
#[path = "../../support/mod.rs"]
mod support;
