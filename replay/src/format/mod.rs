//! From a user's trace to a workload: which format it is in, and what its requests are.
//!
//! `reader` ties the parts together. `detect` picks a `record::Splitter`, which cuts lines into
//! fields. `request_log` adds the parts of an HTTP request line as further fields. `selection`
//! gives the fields their roles, `doubts` refuses a choice that may be wrong, and `rows` turns each
//! record into requests. Only Redis's, ARC's and libCacheSim's binary traces bypass those steps.

mod arc;
mod builder;
mod columns;
mod detect;
mod doubts;
mod key_list;
mod names;
mod number;
mod operation;
mod options;
mod oracle_general;
mod pairs;
mod preview;
mod reader;
mod record;
mod redis;
mod request_line;
mod request_log;
mod rows;
mod selection;
mod time;
mod twitter;
mod w3c;
mod words;

pub use options::{Needs, ReadOptions};
pub use reader::read;
