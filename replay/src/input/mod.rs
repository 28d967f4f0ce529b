//! From stored bytes to numbered lines of text. Nothing here knows what a line means.

mod compression;
mod lines;
mod peek;
mod quoting;
pub mod stdin;

pub use compression::decompress;
pub use lines::{Line, Lines, MAX_LINE_BYTES, Text};
pub use quoting::Quoting;
