//! Markdown tables, printed a row at a time so that a long run shows its results as they come.

use std::io::{self, Write};

/// One column's title, width and alignment.
pub struct Column {
    title: String,
    width: usize,
    is_numeric: bool,
}

impl Column {
    /// A left-aligned column at least `width` wide.
    pub fn text(title: impl Into<String>, width: usize) -> Self {
        let title = title.into();
        Self { width: width.max(title.len()).max(3), title, is_numeric: false }
    }

    /// A right-aligned column at least `width` wide.
    pub fn number(title: impl Into<String>, width: usize) -> Self {
        Self { is_numeric: true, ..Self::text(title, width) }
    }
}

/// A table on standard output whose heading has been printed.
pub struct Table {
    columns: Vec<Column>,
}

impl Table {
    /// Prints the heading.
    pub fn start(columns: impl IntoIterator<Item = Column>) -> io::Result<Self> {
        let table = Self { columns: columns.into_iter().collect() };
        table.row(table.columns.iter().map(|column| column.title.clone()))?;
        table.row(table.columns.iter().map(|column| {
            "-".repeat(column.width - 1) + if column.is_numeric { ":" } else { "-" }
        }))?;
        Ok(table)
    }

    /// Prints a row. Cells missing at its end are left empty.
    pub fn row(&self, cells: impl IntoIterator<Item = String>) -> io::Result<()> {
        let mut cells = cells.into_iter();
        let mut out = io::stdout().lock();
        for column in &self.columns {
            let (cell, width) = (cells.next().unwrap_or_default(), column.width);
            if column.is_numeric {
                write!(out, "| {cell:>width$} ")?;
            } else {
                write!(out, "| {cell:<width$} ")?;
            }
        }
        writeln!(out, "|")
    }
}

/// Prints a paragraph between tables.
pub fn paragraph(text: &str) -> io::Result<()> {
    writeln!(io::stdout(), "\n{text}\n")
}
