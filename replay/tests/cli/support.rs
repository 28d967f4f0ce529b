//! Runs the binary, and makes one sequence of requests that the tests write in many formats.

use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::thread;

use serde_json::Value;

pub struct Run {
    pub status: i32,
    pub out: String,
    pub err: String,
}

/// The program with `args`, split at spaces, and a pipe on each stream.
pub fn command(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_secondhand-replay"));
    command.args(args.split_whitespace());
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

impl From<Output> for Run {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            status: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }
}

impl Run {
    pub fn new(args: &str, input: impl AsRef<[u8]>) -> Self {
        let mut child = command(args).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref());
        thread::scope(|scope| {
            // The program may stop reading at an error.
            scope.spawn(move || _ = stdin.write_all(input));
            child.wait_with_output().unwrap().into()
        })
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 0, "{}", self.err);
        serde_json::from_str(&self.out).unwrap()
    }

    /// The table's rows, each without its throughput.
    #[track_caller]
    pub fn rows(&self) -> Vec<String> {
        assert_eq!(self.status, 0, "{}", self.err);
        let (_summary, table) = self.out.split_once("\n\n").unwrap();
        let steady_cells = |row: &str| {
            let cells = row.split("  ").map(str::trim);
            let cells = cells.filter(|cell| !cell.is_empty() && !cell.ends_with("Mreq/s"));
            cells.collect::<Vec<_>>().join(" ")
        };
        table.lines().skip(1).map(steady_cells).collect()
    }
}

/// The requests, the distinct keys and their weight that a trace is read as.
#[track_caller]
pub fn counts(flags: &str, trace: impl AsRef<[u8]>) -> [u64; 3] {
    let json = Run::new(&format!("- --json -c 1 {flags}"), trace).json();
    ["requests", "keys", "footprint"].map(|name| json[name].as_u64().unwrap())
}

/// Asserts that the run fails with `expected` and prints no figure, and returns its message.
#[track_caller]
pub fn assert_refused(flags: &str, trace: impl AsRef<[u8]>, expected: &str) -> String {
    let run = Run::new(&format!("- {flags}"), trace);
    assert_eq!((run.status, run.out.as_str()), (1, ""), "{}", run.err);
    assert!(run.err.contains(expected), "{}", run.err);
    run.err
}

/// 600 requests for 51 keys, each written by `line` from its index, its key and its size.
pub fn trace(line: impl Fn(u64, u64, u64) -> String) -> String {
    let key = |index: u64| index * index % 101;
    (0..600).map(|index| line(index, key(index), 10 + key(index) % 7) + "\n").collect()
}

/// Asserts that `log` gives the figures that [`trace`] gives as a list of keys.
#[track_caller]
pub fn assert_true_figures(flags: &str, log: impl AsRef<[u8]>, format: &str, is_weighted: bool) {
    let list =
        trace(|_, key, size| if is_weighted { format!("{key} {size}") } else { key.to_string() });
    let args = "- --json -c 20%,60%,100%";
    let json = Run::new(&format!("{args} {flags}"), log).json();
    assert_eq!(json["format"], format);
    assert_eq!(json["results"][2]["hits"], 600 - 51);
    assert_eq!(json["results"], Run::new(args, list).json()["results"]);
}
