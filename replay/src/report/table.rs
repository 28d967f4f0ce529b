//! The results for people: what was replayed, then a row for each capacity as it finishes.

use std::io::{self, Write};
use std::time::Duration;

use humantime::format_duration;

use super::row::Row;
use crate::engine::Settings;
use crate::text::grouped;
use crate::workload::Workload;

pub struct Table {
    columns: Vec<Column>,
}

struct Column {
    title: &'static str,
    width: usize,
    cell: Cell,
}

/// Renders one figure of a row.
type Cell = fn(&Row) -> String;

impl Table {
    /// Sizes the columns beforehand, so that rows can be printed one by one.
    pub fn new(workload: &Workload, capacities: &[u64]) -> Self {
        let weight_width = grouped(capacities.iter().copied().max().unwrap_or(0)).len();
        let count_width = grouped(workload.requests.len() as u64).len();
        let column = |title: &'static str, width: usize, cell: Cell| Column {
            title,
            width: width.max(title.len()),
            cell,
        };
        let mut columns = vec![
            column("capacity", weight_width, |row| grouped(row.capacity)),
            column("hit ratio", 0, |row| percent(row.hit_ratio())),
            column("LRU", "100.00%".len(), |row| percent(row.lru_hit_ratio())),
            column("optimum", "<=100.00%".len(), |row| {
                let bound = if row.is_optimum_exact { "" } else { "<=" };
                format!("{bound}{}", percent(row.optimum_hit_ratio()))
            }),
            column("throughput", "100.00 Mreq/s".len(), |row| {
                format!("{:.2} Mreq/s", row.requests_per_second() / 1e6)
            }),
            column("weight", weight_width, |row| grouped(row.outcome.weight)),
        ];
        if workload.is_weighted {
            columns.insert(4, column("by weight", 0, |row| percent(row.hit_ratio_by_weight())));
            columns.extend([
                column("entries", count_width, |row| grouped(row.outcome.entries as u64)),
                column("too heavy", count_width, |row| grouped(row.outcome.tally.too_heavy)),
            ]);
        }
        Self { columns }
    }

    /// Prints what is replayed, and the titles of the columns.
    pub fn heading(
        &self,
        out: &mut dyn Write,
        workload: &Workload,
        settings: &Settings,
    ) -> io::Result<()> {
        summary(out, workload, settings)?;
        self.line(out, |column| column.title.to_owned())
    }

    pub fn row(&self, out: &mut dyn Write, row: &Row) -> io::Result<()> {
        self.line(out, |column| (column.cell)(row))
    }

    fn line(&self, out: &mut dyn Write, text: impl Fn(&Column) -> String) -> io::Result<()> {
        let cells: Vec<_> = (self.columns.iter())
            .map(|column| format!("{:>1$}", text(column), column.width))
            .collect();
        writeln!(out, "{}", cells.join("  "))
    }
}

fn summary(out: &mut dyn Write, workload: &Workload, settings: &Settings) -> io::Result<()> {
    writeln!(out, "workload  {}", workload.name)?;
    if let Some(reading) = &workload.reading {
        writeln!(out, "format    {}", reading.format)?;
        writeln!(out, "read as   {}", reading.description)?;
    }
    writeln!(out, "requests  {}", grouped(workload.requests.len() as u64))?;
    let keys = grouped(workload.distinct_keys as u64);
    if workload.is_weighted {
        writeln!(out, "keys      {keys}, weighing {}", grouped(workload.footprint))?;
    } else {
        writeln!(out, "keys      {keys}")?;
    }
    if let (Some(ttl), Some(&span)) = (settings.ttl, workload.times.last()) {
        let span = format_duration(Duration::from_millis(span / 1_000_000));
        writeln!(out, "ttl       {}, in a trace that spans {span}", format_duration(ttl))?;
    }
    writeln!(out, "policy    {}", settings.policy_name())?;
    writeln!(out, "threads   {}\n", settings.threads)
}

fn percent(ratio: f64) -> String {
    format!("{:.2}%", 100.0 * ratio)
}
