//! The results: what was replayed, then a row for each capacity as it finishes.

use std::io::{self, Write};

use crate::args::Settings;
use crate::engine::Outcome;
use crate::workload::Workload;

pub fn summary(out: &mut dyn Write, workload: &Workload, settings: &Settings) -> io::Result<()> {
    writeln!(out, "workload  {}", workload.name)?;
    if let Some(reading) = &workload.reading {
        writeln!(out, "read as   {reading}")?;
    }
    writeln!(out, "requests  {}", grouped(workload.requests.len() as u64))?;
    let keys = grouped(workload.distinct_keys as u64);
    if workload.is_weighted {
        let footprint = grouped(workload.footprint);
        writeln!(out, "keys      {keys}, weighing {footprint}")?;
    } else {
        writeln!(out, "keys      {keys}")?;
    }
    let policy = format!("{:?}", settings.policy).to_lowercase();
    writeln!(out, "policy    {policy}")?;
    writeln!(out, "threads   {}\n", settings.threads)
}

pub struct Table {
    columns: Vec<Column>,
}

struct Column {
    title: &'static str,
    width: usize,
    cell: Cell,
}

/// Renders one figure from a capacity and its outcome.
type Cell = fn(u64, &Outcome) -> String;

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
            column("capacity", weight_width, |capacity, _| grouped(capacity)),
            column("hit ratio", 0, |_, Outcome { tally, .. }| {
                percent(tally.hits.into(), tally.requests.into())
            }),
            column("throughput", "100.00 Mreq/s".len(), throughput),
            column("weight", weight_width, |_, outcome| grouped(outcome.weight)),
        ];
        if workload.is_weighted {
            let by_weight = column("by weight", 0, |_, Outcome { tally, .. }| {
                percent(tally.hit_weight, tally.requested_weight)
            });
            columns.insert(2, by_weight);
            columns
                .push(column("entries", count_width, |_, outcome| grouped(outcome.entries as u64)));
            columns.push(column("too heavy", count_width, |_, outcome| {
                grouped(outcome.tally.too_heavy)
            }));
        }
        Self { columns }
    }

    pub fn heading(&self, out: &mut dyn Write) -> io::Result<()> {
        self.line(out, |column| column.title.to_owned())
    }

    pub fn row(&self, out: &mut dyn Write, capacity: u64, outcome: &Outcome) -> io::Result<()> {
        self.line(out, |column| (column.cell)(capacity, outcome))
    }

    fn line(&self, out: &mut dyn Write, text: impl Fn(&Column) -> String) -> io::Result<()> {
        let cells: Vec<_> = (self.columns.iter())
            .map(|column| format!("{:>1$}", text(column), column.width))
            .collect();
        writeln!(out, "{}", cells.join("  "))
    }
}

fn percent(part: u128, whole: u128) -> String {
    format!("{:.2}%", 100.0 * part as f64 / whole as f64)
}

fn throughput(_capacity: u64, outcome: &Outcome) -> String {
    let nanos = outcome.elapsed.as_nanos().max(1) as f64;
    format!("{:.2} Mreq/s", outcome.tally.requests as f64 * 1e3 / nanos)
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    match number {
        ..1_000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1_000), number % 1_000),
    }
}
