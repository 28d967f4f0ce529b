//! The results, as a table, as JSON and as a chart.

mod json;
mod row;
mod svg;
mod table;

pub use json::json;
pub use row::Row;
pub use svg::svg;
pub use table::Table;
