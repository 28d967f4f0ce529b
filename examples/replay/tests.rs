//! The program from its arguments to its output.

use super::*;

struct Run {
    status: u8,
    out: String,
    err: String,
}

impl Run {
    /// Runs with `args`, split at spaces, and `stdin`.
    fn new(args: &str, stdin: &str) -> Self {
        let mut out = Vec::new();
        let (status, err) = run_into(&mut out, args, stdin);
        let out = String::from_utf8(out).unwrap();
        Self { status, out, err }
    }

    /// The table's rows, each without its throughput.
    #[track_caller]
    fn rows(&self) -> Vec<String> {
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

fn run_into(out: &mut dyn Write, args: &str, stdin: &str) -> (u8, String) {
    let mut err = Vec::new();
    let args = args.split_whitespace().map(OsString::from);
    let mut console = Console::new(&mut err, false);
    let status = run(args, &mut stdin.as_bytes(), out, &mut console);
    (status, String::from_utf8(err).unwrap())
}

struct FailingOutput(io::ErrorKind);

impl Write for FailingOutput {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        Err(self.0.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn several_capacities_give_a_row_each() {
    for policy in ["adaptive", "clock"] {
        let run = Run::new(&format!("- -c 0,1 --capacity=1k -p {policy}"), "a\na\nb\na\n");
        assert_eq!(run.rows(), ["0 0.00% 0", "1 25.00% 1", "1,000 50.00% 2"]);
        assert!(run.out.contains(&format!("policy    {policy}\n")));
    }
}

#[test]
fn weights_fill_the_cache_and_a_heavy_key_is_counted() {
    let run = Run::new("- -c 50", "a 10\nb 20\na 10\nhuge 60\n");
    assert_eq!(run.rows(), ["50 25.00% 10.00% 30 2 1"]);
}

#[test]
fn a_trace_defaults_to_one_thread_and_shares_of_its_keys() {
    let trace: String = (0..200).map(|key| format!("{key}\n")).collect();
    let run = Run::new("-", &trace);
    assert_eq!(run.rows(), ["2 0.00% 2", "20 0.00% 20", "50 0.00% 50"]);
    assert!(run.out.contains("threads   1\n"));
}

#[test]
fn threads_replay_every_request_once() {
    let trace: String = (0..1_001).map(|key| format!("{key}\n")).collect();
    assert_eq!(Run::new("- -c 2k -t 7", &trace).rows(), ["2,000 0.00% 1,001"]);
}

#[test]
fn the_built_in_workload_hits_on_every_repeat_when_all_of_it_fits() {
    let workload = Workload::zipf(5_000, &mut Console::new(&mut Vec::new(), false)).unwrap();
    let keys = workload.distinct_keys as u64;
    assert!((1_000..4_000).contains(&keys), "{keys}");
    let ratio = (5_000 - keys) as f64 / 50.0;
    let expected = format!("100,000 {ratio:.2}% {}", report::grouped(keys));
    assert_eq!(Run::new("-n 5k -t 1", "").rows(), [expected]);
}

#[test]
fn skipped_lines_keep_their_numbers() {
    let run = Run::new("- --skip 2", "Report\nname,amount\na,1\nb,x\n");
    assert_eq!((run.status, run.out.as_str()), (1, ""));
    assert!(run.err.contains("standard input: line 4: "), "{}", run.err);
}

#[test]
fn a_file_is_read_by_name() {
    let path = std::env::temp_dir().join(format!("replay-test-{}.txt", std::process::id()));
    std::fs::write(&path, "a\nb\na\n").unwrap();
    let mut sink = Vec::new();
    let mut console = Console::new(&mut sink, false);
    let mut read = |path: &Path| read_file(path, Format::default(), &mut console);
    let workload = read(&path);
    std::fs::remove_file(&path).unwrap();

    assert_eq!(workload.unwrap().requests.len(), 3);
    assert!(read(&path).err().unwrap().starts_with("cannot open"));
    assert!(read(&std::env::temp_dir()).err().unwrap().contains("folder"));
}

#[test]
fn bad_arguments_are_named() {
    for (args, expected) in [
        ("--threads 0", "--threads \"0\": expected a number from 1"),
        ("--threads 1025", "to 1,024"),
        ("--capacity", "missing argument"),
        ("--capacity -1", "--capacity \"-1\""),
        ("--capacity 10,000", "commas separate capacities"),
        ("--policy lru", "expected adaptive or clock"),
        ("--requests 0", "--requests"),
        ("- --weights maybe", "expected auto, none"),
        ("--weights none", "need a trace"),
        ("- --requests 5", "built-in workload"),
        ("a.txt b.txt", "second trace"),
        ("--fast", "--fast"),
    ] {
        let run = Run::new(args, "");
        assert_eq!(run.status, 2, "{args}");
        assert!(run.err.contains(expected), "{args}: {}", run.err);
    }
}

#[test]
fn help_goes_to_standard_output() {
    let run = Run::new("--help", "");
    assert_eq!((run.status, run.out.as_str()), (0, args::HELP));
}

#[test]
fn a_closed_pipe_ends_quietly_but_a_full_disk_does_not() {
    for args in ["--help", "- -c 1"] {
        let (status, err) = run_into(&mut FailingOutput(io::ErrorKind::BrokenPipe), args, "a");
        assert!(status == 0 && !err.contains("error"), "{err}");
        let (status, err) = run_into(&mut FailingOutput(io::ErrorKind::StorageFull), args, "a");
        assert!(status == 1 && err.contains("cannot write"), "{err}");
    }
}
