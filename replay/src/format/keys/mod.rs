//! One key a line, with an optional weight after it.

mod layout;
mod reader;
mod split;

pub use layout::Weights;
pub use reader::read;
