//! The table, the JSON and the chart.

use std::fs;

use crate::support::{Run, command, trace};

#[test]
fn several_capacities_give_a_row_each() {
    for policy in ["adaptive", "clock"] {
        let run = Run::new(&format!("- -c 0,1 --capacity=1k -p {policy}"), "a\na\nb\na\n");
        let rows =
            ["0 0.00% 0.00% 0.00% 0", "1 25.00% 25.00% 50.00% 1", "1,000 50.00% 50.00% 50.00% 2"];
        assert_eq!(run.rows(), rows);
        assert!(run.out.contains(&format!("policy    {policy}\n")));
    }
}

#[test]
fn weights_fill_the_cache_and_a_heavy_key_is_counted() {
    let run = Run::new("- -c 50", "a 10\nb 20\na 10\nhuge 60\n");
    assert_eq!(run.rows(), ["50 25.00% 25.00% <=25.00% 10.00% 30 2 1"]);
    assert!(run.err.contains("upper bound"));
}

#[test]
fn a_trace_defaults_to_one_thread_and_shares_of_its_keys() {
    let keys: String = (0..200).map(|key| format!("{key}\n{key}\n")).collect();
    let json = Run::new("- --json", keys).json();
    assert_eq!([0, 1, 2].map(|row| &json["results"][row]["capacity"]), [2, 20, 50]);
    assert_eq!(json["threads"], 1);
}

#[test]
fn threads_replay_every_request_once() {
    let keys: String = (0..1_001).map(|key| format!("{key}\n")).collect();
    assert_eq!(
        Run::new("- -c 2k -t 7 --allow-distinct", keys).rows(),
        ["2,000 0.00% 0.00% 0.00% 1,001"]
    );
}

#[test]
fn the_built_in_workload_hits_on_every_repeat_when_all_of_it_fits() {
    let json = Run::new("-n 5k -t 1 --json", "").json();
    let keys = json["keys"].as_u64().unwrap();
    assert!((1_000..4_000).contains(&keys), "{keys}");
    assert_eq!(json["results"][0]["hits"], 5_000 - keys);
}

#[test]
fn one_thread_gives_the_same_figures_on_every_run() {
    let figures = || Run::new("-n 30k -t 1 -c 100,1k --json", "").json();
    let first = figures();
    assert_eq!([figures(), figures()], [first.clone(), first]);
}

#[test]
fn the_chart_has_three_curves_and_escapes_the_name() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a&b.txt"), trace(|_, key, _| key.to_string())).unwrap();
    let run = Run::from(command("a&b.txt --svg curve.svg").current_dir(&folder).output().unwrap());
    let chart = fs::read_to_string(folder.path().join("curve.svg")).unwrap();

    assert_eq!(chart.matches("<polyline").count(), 3);
    assert_eq!(chart.matches("<circle").count(), 3 * run.rows().len());
    assert!(chart.contains("Hit ratio of a&amp;b.txt") && chart.contains("LRU: 91.50% at 51"));
}

#[test]
fn a_closed_pipe_ends_quietly() {
    for args in ["--help", "-n 10", "-n 10 --json"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let run = Run::from(command(args).stdout(writer).output().unwrap());
        assert!(run.status == 0 && !run.err.contains("error"), "{}", run.err);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_an_error() {
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    let run = Run::from(command("-n 10").stdout(full).output().unwrap());
    assert!(run.status == 1 && run.err.contains("cannot write"), "{}", run.err);
}
