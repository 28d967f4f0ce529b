//! Real threads on the real source, with tiny buckets and batches, under chosen schedules.

mod freezing;
#[path = "../../support/history.rs"]
mod history;
mod interleaving;
mod releasing;
#[path = "../../support/mod.rs"]
mod support;
mod work;
