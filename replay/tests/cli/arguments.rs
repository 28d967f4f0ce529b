//! The command line, and where the requests come from.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::support::{Run, assert_refused, command};

#[test]
fn bad_arguments_are_named() {
    for (args, expected) in [
        ("--threads 0", "expected a number from 1"),
        ("--threads 1025", "to 1,024"),
        ("--capacity", "a value is required"),
        ("--capacity -1", "'-1' for '--capacity"),
        ("--capacity 10,000", "commas separate capacities"),
        ("--policy lru", "adaptive, clock"),
        ("--requests 0", "--requests"),
        ("- --weights maybe", "'maybe' for '--weights"),
        ("--weights none", "need a trace"),
        ("- --requests 5", "built-in workload"),
        ("- --ttl soon", "such as 90s"),
        ("- --ttl 1m -t 2", "needs --threads 1"),
        ("a.txt b.txt", "'b.txt'"),
        ("--fast", "--fast"),
    ] {
        let run = Run::from(command(args).stdin(Stdio::null()).output().unwrap());
        assert_eq!(run.status, 2, "{args}");
        assert!(run.err.contains(expected), "{args}: {}", run.err);
    }
}

#[test]
fn help_goes_to_standard_output() {
    let run = Run::new("--help", "");
    assert!(run.status == 0 && run.out.contains("--capacity") && run.out.contains("Exit status"));
}

#[test]
fn a_file_is_read_by_name_and_is_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("keys"), "a\nb\na\n").unwrap();
    let run = |args: &str| Run::from(command(args).current_dir(&folder).output().unwrap());

    assert_eq!([run("keys --svg ./keys").status, run("--svg keys").status], [2, 2]);
    assert_eq!(run("keys --json").json()["requests"], 3);
    assert!(run("missing").err.contains("cannot open missing"));
    assert!(run(".").err.contains("is a folder"));
}

#[test]
fn a_piped_trace_is_read_without_a_dash() {
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(b"a\nb\na\na\n").unwrap();
    drop(writer);
    let run = Run::from(command("-c 10").stdin(reader).output().unwrap());
    assert_eq!(run.rows(), ["10 50.00% 50.00% 50.00% 2"]);
}

#[test]
fn an_idle_pipe_gives_a_note_and_the_built_in_workload() {
    let mut child = command("").spawn().unwrap();
    let mut note = String::new();
    BufReader::new(child.stderr.take().unwrap()).read_line(&mut note).unwrap();
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(note.contains("so the built-in workload runs; pass -"), "{note}");
}

#[test]
fn skipped_lines_keep_their_numbers() {
    assert_refused("--skip 2", "Report\nname,amount\na,1\nb,x\n", "standard input: line 4: ");
}
