//! From a user's trace to a workload: which format it is in, and what its requests are.
//!
//! `reader` ties the parts together. Formats with named or numbered fields implement
//! `record::Splitter`, and share `selection`, which picks the key, the size and the time.

mod access_log;
mod advice;
mod arc;
mod builder;
mod columns;
mod detect;
mod json_lines;
mod keys;
mod names;
mod number;
mod options;
mod oracle_general;
mod preview;
mod quoted;
mod reader;
mod record;
mod redis;
mod selection;
mod time;
mod twitter;

pub use options::{Needs, ReadOptions};
pub use reader::read;
