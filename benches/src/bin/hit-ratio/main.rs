//! Hit ratios on a folder of traces, beside other caches.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin hit-ratio -- FOLDER
//! cargo run --release -p secondhand-benches --bin hit-ratio -- FOLDER --only-ours --all-modes
//! ```

mod cache;
mod mode;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::builder::RangedU64ValueParser;
use clap::{Parser, ValueEnum};
use secondhand_benches::process::name;
use secondhand_benches::stats::mean;
use secondhand_benches::table::{Column, Table, paragraph};

use cache::Kind;
use mode::{Crew, Mode};
use secondhand_benches::trace::Trace;

/// How many points below LRU one of our cells may be before it is flagged.
const TOLERANCE: f64 = 1.0;

/// Prints hit ratios in percent on a folder of traces, as Markdown tables.
///
/// A trace is a plain or .xz file of `key` or `key size` lines, all decimal. Each key is read, and
/// inserted on a miss, at capacities of 1%, 10% and 25% of the distinct keys (64 at least), or of
/// their bytes. Peers always run on one thread. A `!` flags a cell of ours that is more than 1
/// point below LRU.
#[derive(Parser)]
struct Args {
    /// The folder of traces. Files that do not start like a trace are named and left out
    folder: PathBuf,

    /// Only traces whose name contains one of these
    #[arg(long, value_delimiter = ',')]
    traces: Vec<String>,

    /// Leave out the peers, except LRU, which the flags rest on
    #[arg(long)]
    only_ours: bool,

    /// Our policies
    #[arg(short, long, value_delimiter = ',', default_value = "adaptive,clock")]
    policies: Vec<Policy>,

    /// How threads share the trace, for our cache
    #[arg(short, long, value_delimiter = ',', default_value = "single")]
    modes: Vec<Mode>,

    /// Run every mode
    #[arg(long, conflicts_with = "modes")]
    all_modes: bool,

    /// Threads in the modes that have several
    #[arg(short, long, default_value_t = 8,
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    threads: usize,

    /// Consecutive requests that a thread takes in the modes turns and free
    #[arg(long, default_value_t = 32,
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=1 << 30))]
    turn: usize,
}

#[derive(Clone, Copy, ValueEnum)]
enum Policy {
    Adaptive,
    Clock,
}

/// A column of hit ratios.
struct Entrant {
    title: String,
    kind: Kind,
    mode: Mode,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let traces = secondhand_benches::trace::read_folder(&args.folder, &args.traces)?;
    ensure!(!traces.is_empty(), "no traces in {}", args.folder.display());
    let entrants = entrants(&args);
    let crew = Crew { threads: args.threads, turn: args.turn };
    let (weighted, plain): (Vec<_>, Vec<_>) = traces.into_iter().partition(|t| t.is_weighted);
    for (caption, traces) in [("Capacity in entries:", plain), ("Capacity in bytes:", weighted)] {
        if !traces.is_empty() {
            paragraph(caption)?;
            tabulate(&traces, &entrants, crew)?;
        }
    }
    Ok(())
}

fn entrants(args: &Args) -> Vec<Entrant> {
    let modes = match args.all_modes {
        true => Mode::value_variants(),
        false => &args.modes,
    };
    let mut entrants = Vec::new();
    for policy in &args.policies {
        entrants.extend(modes.iter().map(|&mode| Entrant {
            title: match mode {
                Mode::Single => name(policy),
                _ => format!("{} {}", name(policy), name(&mode)),
            },
            kind: Kind::Ours(match policy {
                Policy::Adaptive => secondhand::Policy::Adaptive,
                Policy::Clock => secondhand::Policy::Clock,
            }),
            mode,
        }));
    }
    let peers = [
        ("lru", Kind::Lru),
        ("quick_cache", Kind::QuickCache),
        #[cfg(feature = "all-peers")]
        ("moka", Kind::Moka),
    ];
    let is_wanted = |(_, kind): &(_, Kind)| !args.only_ours || matches!(kind, Kind::Lru);
    let peers = peers.into_iter().filter(is_wanted);
    entrants.extend(peers.map(|(title, kind)| Entrant {
        title: title.to_owned(),
        kind,
        mode: Mode::Single,
    }));
    entrants
}

fn tabulate(traces: &[Trace], entrants: &[Entrant], crew: Crew) -> Result<()> {
    const FLAGS_TITLE: &str = "cells flagged";
    let name_width =
        (traces.iter().map(|trace| trace.name.len())).fold(FLAGS_TITLE.len(), usize::max);
    let labels = [Column::text("trace", name_width), Column::number("capacity", 10)];
    let titles = entrants.iter().map(|e| Column::number(&e.title, 7));
    let table = Table::start(labels.into_iter().chain(titles))?;

    let lru = (entrants.iter().position(|e| matches!(e.kind, Kind::Lru))).expect("LRU always runs");
    let is_ours = |column: usize| matches!(entrants[column].kind, Kind::Ours(_));
    let is_flagged = |row: &[f64], column| is_ours(column) && row[column] < row[lru] - TOLERANCE;
    let print = |label: &str, capacity: String, cell: &dyn Fn(usize) -> String| {
        let cells = (0..entrants.len()).map(cell);
        table.row([label.to_owned(), capacity].into_iter().chain(cells))
    };

    let mut rows = Vec::new();
    for trace in traces {
        for capacity in trace.capacities() {
            let row: Vec<f64> = (entrants.iter())
                .map(|entrant| {
                    let cache = entrant.kind.build(trace, capacity);
                    let hits = entrant.mode.replay(&*cache, &trace.requests, crew);
                    100.0 * hits as f64 / trace.requests.len() as f64
                })
                .collect();
            print(&trace.name, capacity.to_string(), &|column| {
                let flag = if is_flagged(&row, column) { "! " } else { "" };
                format!("{flag}{:.2}", row[column])
            })?;
            rows.push(row);
        }
    }
    print("mean", String::new(), &|column| {
        format!("{:.2}", mean(rows.iter().map(|row| row[column])))
    })?;
    print(FLAGS_TITLE, String::new(), &|column| {
        let flagged = rows.iter().filter(|row| is_flagged(row, column)).count();
        if is_ours(column) { flagged.to_string() } else { String::new() }
    })?;
    Ok(())
}
