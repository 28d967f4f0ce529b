//! Throughput under contention, as a ratio to a peer in the same process.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin compare
//! cargo run --release -p secondhand-benches --bin compare -- -w read,churn -p moka,scc -t 1,2,16
//! ```
//!
//! Machines drift within a second, so subjects are never timed one after the other: see `duel`.

#[cfg(feature = "all-peers")]
mod async_job;
mod contender;
mod duel;
mod job;
mod map_job;
mod workload;

use anyhow::{Context, Result, ensure};
use clap::builder::RangedU64ValueParser;
use clap::{Parser, ValueEnum};
use secondhand_benches::process::{self, name};
use secondhand_benches::stats::{median, range};
use secondhand_benches::table::{Column, Table};

use contender::Contender;
use duel::Figures;
use workload::{Inputs, Workload};

/// Compares throughput under contention, and prints a Markdown table.
///
/// Each sample is a fresh process that builds both subjects. The same threads switch between them
/// every 15 ms (80 ms from 16 threads on, or when threads outnumber cores), and the sample is the
/// median ratio of 25 neighbouring pairs after a warm-up. A row gives the median and the range of
/// its samples. A ratio above 1 means that the subject is faster than the peer.
#[derive(Parser)]
struct Args {
    /// Workloads to run [default: all]
    #[arg(short, long, value_delimiter = ',')]
    workloads: Vec<Workload>,

    /// Peers to compare with. read-pinned, read-ref, read-many and hot-ref have peers of their own
    #[arg(short, long, value_delimiter = ',', default_value = "quick_cache")]
    peers: Vec<Contender>,

    /// Compare with every peer that is built
    #[arg(long, conflicts_with = "peers")]
    all_peers: bool,

    /// What is compared with the peers
    #[arg(short, long, default_value = "secondhand", hide_possible_values = true)]
    subject: Contender,

    /// Compare quick_cache with itself, to see the noise: every ratio should be 1
    #[arg(long, conflicts_with_all = ["peers", "all_peers", "subject"])]
    noise: bool,

    /// Thread counts
    #[arg(short, long, value_delimiter = ',', default_value = "2",
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    threads: Vec<usize>,

    /// Multiply each workload's keys and capacity by this
    #[arg(long, default_value_t = 1, value_parser = RangedU64ValueParser::<usize>::new().range(1..=100))]
    scale: usize,

    /// Further threads that use both subjects once, and then stand idle
    #[arg(long, default_value_t = 0, value_parser = RangedU64ValueParser::<usize>::new().range(..=10_000))]
    idle_threads: usize,

    /// Processes for each row
    #[arg(short = 'n', long, default_value_t = 5,
          value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    processes: usize,

    /// Take the sample with this number in this process
    #[arg(long, hide = true)]
    sample: Option<usize>,
}

/// One row of the table.
#[derive(Clone, Copy)]
struct Match {
    workload: Workload,
    threads: usize,
    subject: Contender,
    peer: Contender,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(number) = args.sample {
        let row = Match {
            workload: *args.workloads.first().context("a sample needs a workload")?,
            threads: args.threads[0],
            subject: args.subject,
            peer: args.peers[0],
        };
        return process::answer(&row.sample_here(number, &args)?.to_numbers());
    }

    process::warn_if_debug();
    let rows = plan(&args);
    ensure!(!rows.is_empty(), "nothing is left to compare");
    let table = Table::start([
        Column::text("workload", 11),
        Column::number("threads", 0),
        Column::text("subject", 17),
        Column::text("peer", 11),
        Column::number("ratio", 6),
        Column::number("range", 12),
        Column::number("Mops/s", 0),
        Column::number("peer Mops/s", 0),
        Column::number("hits", 7),
        Column::number("peer hits", 0),
    ])?;
    for row in rows {
        let samples = (0..args.processes).map(|number| row.sample_in_child(number, &args));
        table.row(row.cells(&samples.collect::<Result<Vec<_>>>()?))?;
    }
    Ok(())
}

/// The rows that were asked for. Says which cannot be run, and why.
fn plan(args: &Args) -> Vec<Match> {
    let workloads = match args.workloads.as_slice() {
        [] => Workload::value_variants(),
        chosen => chosen,
    };
    let subject = match args.noise {
        true => Contender::QuickCache,
        false => args.subject,
    };
    let peers = match args.all_peers {
        true => Contender::peers(),
        false => args.peers.clone(),
    };
    let mut rows = Vec::new();
    for &workload in workloads {
        let pairs = match Contender::own_pair(workload) {
            Some(pair) if subject == Contender::Secondhand || subject == pair.0 => vec![pair],
            Some(_) => {
                eprintln!("left out: {} is for secondhand only", name(&workload));
                continue;
            }
            None => peers.iter().map(|&peer| (subject, peer)).collect(),
        };
        for (subject, peer) in pairs {
            if let Err(reason) = subject.check(workload).and(peer.check(workload)) {
                eprintln!("left out: {reason}");
                continue;
            }
            rows.extend(args.threads.iter().map(|&threads| Match {
                workload,
                threads,
                subject,
                peer,
            }));
        }
    }
    rows.sort_by_key(|row| row.threads);
    rows
}

impl Match {
    fn sample_in_child(self, number: usize, args: &Args) -> Result<Figures> {
        process::sample(&[
            format!("--sample={number}"),
            format!("--workloads={}", name(&self.workload)),
            format!("--threads={}", self.threads),
            format!("--subject={}", name(&self.subject)),
            format!("--peers={}", name(&self.peer)),
            format!("--scale={}", args.scale),
            format!("--idle-threads={}", args.idle_threads),
        ])
        .map(Figures::from_numbers)
    }

    /// Odd samples build and run the peer first, so that neither side always has the fresher heap.
    fn sample_here(self, number: usize, args: &Args) -> Result<Figures> {
        let inputs = Inputs::new(self.workload, self.threads, args.scale);
        let run = |first: Contender, second: Contender| {
            let (first, second) = (first.job(&inputs)?, second.job(&inputs)?);
            let jobs = [&*first, &*second];
            let duel = || duel::run(jobs, self.threads, inputs.warm_up());
            Ok(duel::beside_idle(jobs, args.idle_threads, duel))
        };
        match number % 2 {
            0 => run(self.subject, self.peer),
            _ => run(self.peer, self.subject).map(Figures::swapped),
        }
    }

    fn cells(self, samples: &[Figures]) -> Vec<String> {
        let ratios = || samples.iter().map(|sample| sample.ratio);
        let (least, greatest) = range(ratios());
        let mops = [0, 1].map(|side| median(samples.iter().map(|sample| sample.mops[side])));
        let hits = [0, 1].map(|side| median(samples.iter().map(|sample| sample.hit_ratio[side])));
        let mut cells = vec![
            name(&self.workload),
            self.threads.to_string(),
            name(&self.subject),
            name(&self.peer),
            format!("{:.2}x", median(ratios())),
            format!("{least:.2} to {greatest:.2}"),
        ];
        cells.extend(mops.map(|mops| format!("{mops:.1}")));
        if hits.iter().any(|&hits| hits < 1.0) {
            cells.extend(hits.map(|hits| format!("{:.2}%", hits * 100.0)));
        }
        cells
    }
}
