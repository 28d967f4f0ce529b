//! Answers "how large should my cache be?" by replaying a log against a [`secondhand::Cache`].
//!
//! `input` turns bytes into lines, and `format` turns lines into a `Workload`. `engine` replays
//! that against the cache, `baseline` works out what LRU and the optimum would hit, and `report`
//! prints the three side by side.

mod args;
mod baseline;
mod capacity;
mod console;
mod engine;
mod format;
mod input;
mod program;
mod report;
mod text;
mod workload;
mod zipf;

fn main() -> std::process::ExitCode {
    program::run()
}
