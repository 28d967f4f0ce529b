//! One run, from the arguments to the exit status.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::thread;

use clap::Parser;

use crate::args::Args;
use crate::baseline::{self, Optimum};
use crate::capacity::{Capacity, CapacityList};
use crate::console::Console;
use crate::engine::{self, Settings};
use crate::format::{self, Needs, ReadOptions};
use crate::input::stdin;
use crate::report::{self, Row, Table};
use crate::text::{grouped, printable};
use crate::workload::Workload;
use crate::zipf;

const ZIPF_REQUESTS: usize = 10_000_000;

/// Why a run ended early.
enum Failure {
    /// The arguments make no sense.
    Usage(&'static str),
    /// The trace cannot be read, or the machine cannot run it.
    Run(String),
    /// The results cannot be written.
    Output(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

/// Where the requests come from.
enum Source<'a> {
    Zipf,
    Stdin,
    File(&'a Path),
}

/// Runs the program with this process's arguments and standard streams.
///
/// The status is 0 on success, 1 if the trace or the run fails, and 2 for bad arguments.
pub fn run() -> ExitCode {
    let console = Console::new();
    let result = match Args::try_parse() {
        Ok(args) => replay(&args, &console),
        Err(error) if error.use_stderr() => {
            let _ = error.print();
            return ExitCode::from(2);
        }
        Err(help) => help.print().map_err(Failure::Output),
    };
    let (status, message) = match result {
        Ok(()) => return ExitCode::SUCCESS,
        // The reader has all it wants, as in `secondhand-replay | head`.
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Err(Failure::Output(error)) => (1, format!("cannot write the results: {error}")),
        Err(Failure::Run(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, format!("{message}\nSee --help.")),
    };
    console.error(&message);
    ExitCode::from(status)
}

fn replay(args: &Args, console: &Console) -> Result<(), Failure> {
    check(args)?;
    let source = choose_source(args, console)?;
    let (default_threads, default_capacities) = match source {
        Source::Zipf => (thread::available_parallelism().map_or(1, usize::from), "100k"),
        Source::Stdin | Source::File(_) => (1, "1%,10%,25%"),
    };
    let default_capacities = if args.svg.is_some() { "0.1%..100%" } else { default_capacities };
    let defaults = [default_capacities.parse().expect("the defaults are valid")];
    let lists: &[CapacityList] = if args.capacity.is_empty() { &defaults } else { &args.capacity };
    let settings = Settings {
        threads: args.threads.unwrap_or(default_threads),
        policy: args.policy.into(),
        ttl: args.ttl,
    };

    let needs = Needs {
        times: args.ttl.is_some(),
        sizes: lists.iter().flat_map(CapacityList::ends).any(Capacity::is_in_bytes),
    };
    let workload = load(&source, args, needs, console).map_err(Failure::Run)?;
    if needs.sizes && !workload.is_weighted {
        console.note("the requests have no sizes, so a capacity counts entries, not bytes");
    }
    if cfg!(debug_assertions) {
        console.note("this is a debug build; use --release for speed");
    }
    let capacities: Vec<u64> =
        lists.iter().flat_map(|list| list.resolve(workload.footprint)).collect();

    let table = (!args.json).then(|| Table::new(&workload, &capacities));
    let rows = measure(&workload, &capacities, &settings, table.as_ref(), console)?;
    if let Some(path) = &args.svg {
        fs::write(path, report::svg(&workload, &rows))
            .map_err(|error| Failure::Run(format!("cannot write {}: {error}", path.display())))?;
    }
    if args.json {
        console.suspend(|| {
            writeln!(io::stdout(), "{:#}", report::json(&workload, &settings, &rows))
        })?;
    }
    Ok(io::stdout().flush()?)
}

/// Refuses flags that contradict each other.
fn check(args: &Args) -> Result<(), Failure> {
    let real_path = |path: Option<&Path>| fs::canonicalize(path?).ok();
    let chart = real_path(args.svg.as_deref());
    Err(Failure::Usage(if args.trace.is_some() && args.requests.is_some() {
        "--requests is for the built-in workload; cut a trace with `head`"
    } else if args.ttl.is_some() && args.threads.is_some_and(|threads| threads > 1) {
        "--ttl follows the trace's clock, so it needs --threads 1"
    } else if chart.is_some() && chart == real_path(args.trace.as_deref()) {
        "--svg names the trace itself, and would overwrite it"
    } else if args.svg.as_ref().is_some_and(|path| is_other_than_a_chart(path)) {
        "--svg would overwrite a file that does not end in .svg; name the chart, as in --svg curve.svg"
    } else {
        return Ok(());
    }))
}

/// Catches `--svg access.log`, where the flag was taken for a switch.
fn is_other_than_a_chart(path: &Path) -> bool {
    let has_content = fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() > 0);
    has_content && !path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("svg"))
}

fn choose_source<'a>(args: &'a Args, console: &Console) -> Result<Source<'a>, Failure> {
    match args.trace.as_deref() {
        Some(path) if path == Path::new("-") => return Ok(Source::Stdin),
        Some(path) => return Ok(Source::File(path)),
        None => {}
    }
    let needs_trace = args.read != ReadOptions::default() || args.ttl.is_some();
    let is_piped = stdin::is_redirected();
    if is_piped && args.requests.is_none() && (needs_trace || stdin::has_data_soon()) {
        return Ok(Source::Stdin);
    }
    if needs_trace {
        return Err(Failure::Usage("--ttl and the flags that describe a trace need a trace"));
    }
    if is_piped {
        console.note(match args.requests {
            Some(_) => "--requests runs the built-in workload, so standard input is not read",
            None => "nothing has arrived on standard input, so the built-in workload runs; pass - to wait for a trace",
        });
    }
    Ok(Source::Zipf)
}

fn load(
    source: &Source<'_>,
    args: &Args,
    needs: Needs,
    console: &Console,
) -> Result<Workload, String> {
    match *source {
        Source::Zipf => zipf::generate(args.requests.unwrap_or(ZIPF_REQUESTS), console),
        Source::Stdin => {
            format::read("standard input", Box::new(io::stdin()), &args.read, needs, console)
        }
        Source::File(path) => {
            let name = printable(&path.display().to_string());
            if path.is_dir() {
                return Err(format!("{name} is a folder; name one trace in it"));
            }
            let file = File::open(path).map_err(|error| format!("cannot open {name}: {error}"))?;
            format::read(&name, Box::new(file), &args.read, needs, console)
        }
    }
}

/// Replays each capacity, and prints its row of `table` as soon as it is known.
fn measure(
    workload: &Workload,
    capacities: &[u64],
    settings: &Settings,
    table: Option<&Table>,
    console: &Console,
) -> Result<Vec<Row>, Failure> {
    let mut out = io::stdout();
    if let Some(table) = table {
        console.suspend(|| table.heading(&mut out, workload, settings))?;
    }
    console.progress(format_args!("finding each request's next use"));
    let optimum = Optimum::new(workload, settings.ttl);
    let mut rows = Vec::new();
    for &capacity in capacities {
        let outcome = engine::replay(workload, capacity, settings, console)
            .map_err(|error| Failure::Run(format!("cannot start a thread: {error}")))?;
        console.progress(format_args!("capacity {}: LRU and the optimum", grouped(capacity)));
        let row = Row {
            capacity,
            outcome,
            lru_hits: baseline::lru_hits(workload, capacity, settings.ttl),
            optimum_hits: optimum.hits(capacity),
            is_optimum_exact: optimum.is_exact(),
        };
        if let Some(table) = table {
            console.suspend(|| table.row(&mut out, &row))?;
        }
        rows.push(row);
    }
    if table.is_some() && !optimum.is_exact() {
        console.note("with unequal weights or expiry, the optimum is an upper bound that may be out of reach");
    }
    Ok(rows)
}
