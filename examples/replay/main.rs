//! Replays requests against a cache, to show the hit ratio that a capacity buys.
//!
//! ```sh
//! cargo run --release --example replay
//! cargo run --release --example replay -- requests.txt --capacity 1k,10k,100k
//! cargo run --release --example replay -- --help
//! ```
//!
//! `engine` is the part that uses the cache. The rest reads arguments and traces, and prints.

mod args;
mod capacity;
mod console;
mod engine;
mod report;
#[cfg(test)]
mod tests;
mod trace;
mod workload;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use args::{Command, Settings, Source};
use console::Console;
use report::Table;
use trace::Format;
use workload::Workload;

/// Why a run ended early.
#[derive(Debug)]
enum Failure {
    /// The arguments make no sense.
    Usage(String),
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

fn main() -> ExitCode {
    let mut stderr = io::stderr();
    let is_terminal = stderr.is_terminal();
    ExitCode::from(run(
        std::env::args_os().skip(1),
        &mut io::stdin(),
        &mut io::stdout(),
        &mut Console::new(&mut stderr, is_terminal),
    ))
}

/// Runs the whole program and returns its exit status.
fn run(
    args: impl IntoIterator<Item = OsString>,
    stdin: &mut dyn Read,
    out: &mut dyn Write,
    console: &mut Console,
) -> u8 {
    let result = match args::parse(args) {
        Ok(Command::Help) => out.write_all(args::HELP.as_bytes()).map_err(Failure::from),
        Ok(Command::Replay(settings)) => replay(&settings, stdin, out, console),
        Err(error) => Err(Failure::Usage(error.to_string())),
    };
    let (status, message) = match result {
        Ok(()) => return 0,
        // The reader has all it wants, as in `replay | head`.
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => return 0,
        Err(Failure::Output(error)) => (1, format!("cannot write the results: {error}")),
        Err(Failure::Run(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, format!("{message}\nSee --help.")),
    };
    console.say("error", &message);
    status
}

fn replay(
    settings: &Settings,
    stdin: &mut dyn Read,
    out: &mut dyn Write,
    console: &mut Console,
) -> Result<(), Failure> {
    let workload = match &settings.source {
        Source::Zipf { requests } => Workload::zipf(*requests, console),
        Source::Stdin(format) => trace::read("standard input", stdin, *format, console),
        Source::File(path, format) => read_file(path, *format, console),
    }
    .map_err(Failure::Run)?;
    if cfg!(debug_assertions) {
        console.say("note", "this is a debug build; use --release for speed");
    }

    let capacities: Vec<u64> =
        (settings.capacities.iter()).map(|capacity| capacity.resolve(workload.footprint)).collect();
    let table = Table::new(&workload, &capacities);
    console.clear();
    report::summary(out, &workload, settings)?;
    table.heading(out)?;
    for capacity in capacities {
        let outcome = engine::replay(&workload, capacity, settings, console)
            .map_err(|error| Failure::Run(format!("cannot start a thread: {error}")))?;
        console.clear();
        table.row(out, capacity, &outcome)?;
    }
    Ok(out.flush()?)
}

fn read_file(path: &Path, format: Format, console: &mut Console) -> Result<Workload, String> {
    let name = path.display().to_string();
    if path.is_dir() {
        return Err(format!("{name} is a folder; name one trace in it"));
    }
    let mut file = File::open(path).map_err(|error| format!("cannot open {name}: {error}"))?;
    trace::read(&name, &mut file, format, console)
}
