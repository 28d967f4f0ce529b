//! `--ttl`, by the trace's own times.

use crate::support::{Run, assert_refused};

#[test]
fn an_entry_expires_a_ttl_after_its_insertion_in_every_spelling_of_time() {
    let spellings: [(&str, &dyn Fn(u64) -> String); 6] = [
        ("time,key", &|second| format!("{second},a")),
        ("time_ms,key", &|second| format!("{second}000,a")),
        ("time,key", &|second| format!("17000000{second:02}000000,a")),
        ("", &|second| format!(r#"{{"ts":"2024-03-01T12:00:{second:02}Z","key":"a"}}"#)),
        ("", &|second| format!("17000000{second:02}.000001 [0 lua] \"get\" \"a\"")),
        ("", &|second| format!("::1 - - [01/Mar/2024:12:00:{second:02} +0000] \"GET /\" 200 5")),
    ];
    for (heading, line) in spellings {
        // The requests at 0, 10 and 40 miss.
        let log = format!("{heading}\n{}", [0, 9, 10, 15, 19, 40].map(line).join("\n"));
        assert_eq!(
            Run::new("- -c 5 --ttl 10s", &log).rows(),
            ["5 50.00% 50.00% <=50.00% 1"],
            "{log}"
        );
        assert_eq!(Run::new("- -c 5", &log).rows(), ["5 83.33% 83.33% 83.33% 1"]);
    }
}

#[test]
fn an_expired_entry_makes_room_before_a_live_one_is_evicted() {
    let log = "time,key\n0,old\n5,live\n9,old\n11,new\n12,live\n";
    assert_eq!(Run::new("- -c 2 --ttl 10", log).rows(), ["2 40.00% 40.00% <=40.00% 2"]);
}

#[test]
fn a_trace_without_usable_times_is_refused() {
    assert_refused("--ttl 1m", "a\na\n", "--ttl needs each request's time");
    assert_refused("--ttl 1m --key 2", "1700000000 a\n1700000001 a\n", "Name it with --time");
    assert_refused("--ttl 1m", "time,key\n1,a\nnoon,a\n", "line 3: the time \"noon\"");
    assert_refused("--ttl 1m", "time,key\n3,a\n2,a\n1,a\n", "sort the trace by time");
}
