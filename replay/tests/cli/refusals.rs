//! Input that could give a wrong figure stops the run, and the advice leads to the true one.

use crate::support::{Run, assert_refused, assert_true_figures, counts, trace};

#[test]
fn an_unknown_log_is_refused_without_a_guess_at_its_key() {
    for (line, field) in [
        ("$unix k$key", "2"),
        ("$tick $key", "2"),
        ("$tick,$key,512", "2"),
        ("$key 8 0 $tick", "1"),
        ("/$key 200", "1"),
        ("192.0.2.$tick /$key", "2"),
        ("get k$key", "2"),
        ("k$key,u$tick", "1"),
        ("<28 sending key k$key", "4"),
        ("2024-03-01 12:00:00,123 INFO /$key 200", "4"),
        (r#"{"id":$tick,"item":"k$key"}"#, "item"),
    ] {
        let log = trace(|index, key, _| {
            (line.replace("$unix", &(1_700_000_000 + index / 300).to_string()))
                .replace("$tick", &(index / 20).to_string())
                .replace("$key", &key.to_string())
        });
        assert!(!assert_refused("", &log, "The fields of line").contains("pass --key"), "{line}");
        let format = if log.starts_with('{') { "jsonl" } else { "csv" };
        assert_true_figures(&format!("--key {field}"), &log, format, false);
    }
}

#[test]
fn keys_that_really_are_distinct_can_be_replayed() {
    let log = trace(|index, _, _| index.to_string());
    assert_refused("", &log, "If the keys really are distinct, pass --allow-distinct");
    assert_eq!(counts("--allow-distinct", &log), [600, 600, 600]);
}

#[test]
fn two_likely_names_are_not_guessed_between() {
    assert_refused("", "url,uri\n/a,/b\n", "pass --key url or --key uri");
    assert_refused("", "key,size,weight\na,1,2\n", "pass --size size or --size weight");
}

#[test]
fn a_flag_that_cannot_apply_is_refused() {
    assert_refused("--key user", "key,size\na,1\n", "--key \"user\" is not a field");
    assert_refused("--key 3", "a,1\n", "--key \"3\" is not a field");
    assert_refused("--key 1", "1.0 [0 lua] \"get\" \"a\"\n", "not apply to the redis format");
}

#[test]
fn a_title_above_the_heading_is_pointed_out() {
    let log = "Report\n\ntime,key,size\n1,a,5\n2,a,5\n";
    assert_refused("", log, "pass --skip 2");
    assert_refused("", "Report\nkey,note\na,x\na,y\n", "pass --skip 1");
    assert_eq!(counts("--skip 2", log), [2, 1, 5]);
}

#[test]
fn a_malformed_line_is_reported_by_number_and_can_be_skipped() {
    let access = "::1 - - [01/Mar/2024:12:00:00 +0000] \"GET / HTTP/1.1\" 200 5";
    for (heading, good, bad, cause) in [
        ("", access, &access[..45], "cut short"),
        ("", "1.0 [0 lua] \"get\" \"a\"", "1.0 [0 lua] \"get\" \"a", "cut short"),
        ("", r#"{"key":"a"}"#, r#"{"key":"a""#, "not a JSON object"),
        ("", r#"{"key":"a"}"#, r#"{"key":null}"#, "the key is empty or missing"),
        ("", "0,a,1,1,1,get,0", "0,a,1,1,1,get", "is not timestamp,key"),
        ("", "a 1", "a -3", "is negative"),
        ("time,key,size", "1,a,5", "1,a,b,5", "4 fields where 3 are expected"),
        ("time,key,size", "1,a,5", "1,a,big", "is not a number"),
    ] {
        let log = format!("{heading}\n{good}\n{good}\n{bad}\n{good}\n{bad}\n");
        assert!(assert_refused("", &log, "line 4: ").contains(cause), "{cause}");
        let run = Run::new("- --json --skip-malformed", &log);
        assert_eq!([&run.json()["requests"], &run.json()["malformed"]], [3, 2]);
        assert!(run.err.contains("skipped: 2; the first is line 4: "), "{}", run.err);
    }
}
