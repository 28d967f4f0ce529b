//! The same requests give the same figures in every format.

use crate::support::{Run, assert_refused, assert_true_figures, counts, trace};

fn access_line(request: &str, status: u16, bytes: u64) -> String {
    format!("10.0.0.1 - - [01/Mar/2024:12:00:00 +0000] \"{request}\" {status} {bytes}\n")
}

#[test]
fn an_access_log_is_keyed_by_url() {
    for tail in ["", r#" "-" "Agent \"1\" (a, b; c)""#] {
        let log = trace(|index, key, size| {
            let (minute, second) = (index / 60, index % 60);
            format!(
                "10.0.0.{second} - - [01/Mar/2024:12:{minute:02}:{second:02} +0000] \"GET /a?b={key} HTTP/1.1\" 200 {size}{tail}"
            )
        });
        assert_true_figures("", &log, "access-log", false);
        assert_true_figures("--size bytes", &log, "access-log", true);
        assert_eq!(counts("--key path", &log), [600, 1, 1]);
        assert!(Run::new("-", &log).out.contains("read as   key from url, no sizes"));
    }
}

#[test]
fn an_access_log_counts_reads_and_sizes_them_by_whole_responses() {
    let log = [
        ("GET /a HTTP/1.1", 304, 0),
        ("POST /a HTTP/1.1", 200, 7),
        ("-", 400, 0),
        ("GET /a HTTP/2.0", 200, 500),
    ];
    let log = log.map(|(request, status, bytes)| access_line(request, status, bytes)).concat();
    assert_eq!(counts("", &log), [2, 1, 1]);
    assert_eq!(counts("-c 1KiB", &log), [2, 1, 500]);
    assert_eq!(counts("--all-operations", &log), [3, 1, 1]);
    assert!(Run::new("-", &log).err.contains("not reads: 1"));
}

#[test]
fn redis_monitor_output_is_keyed_by_the_keys_that_are_read() {
    let log = trace(|index, key, _| {
        format!("1700000000.{index:06} [0 [::1]:5000] \"GET\" \"user {key}\"")
    });
    assert_true_figures("", format!("Warning: Using a password\nOK\n{log}"), "redis", false);

    let large = "v".repeat(100_000);
    let log = format!(
        "1.0 [0 lua] \"set\" \"a\" \"{large}\"\n1.1 [0 lua] \"mget\" \"a\" \"b\\\" \\\"\" \"a\"\n\
         1.2 [0 lua] \"ping\"\n1.3 [1 lua] \"get\" \"a\"\n1.4 [0 lua] \"hget\" \"a\" \"field\"\n"
    );
    assert_eq!(counts("", &log), [5, 3, 3]);
    assert_eq!(counts("--all-operations", &log), [6, 3, 3]);
}

#[test]
fn json_lines_are_read_by_the_names_of_their_fields() {
    let log = trace(|index, key, size| match index % 2 {
        0 => format!(r#"{{"id":{index},"key":"k{key}","size":{size}}}"#),
        _ => format!(r#"{{"size": "{size}", "key": "\u006b{key}", "tags": [1, {{"key": 2}}]}}"#),
    });
    assert_true_figures("", &log, "jsonl", true);
    assert_true_figures("--size none", &log, "jsonl", false);
    let nested = trace(|index, key, _| format!(r#"{{"n":{index},"request":{{"uri":"/{key}"}}}}"#));
    assert_true_figures("", nested, "jsonl", false);
}

#[test]
fn columns_are_read_by_their_heading() {
    for delimiter in [",", ", ", "\t", ";", "|", "  "] {
        let rows = trace(|index, key, size| format!("{index}~\"k,; \"\"{key}\"~{size}"));
        let log = format!("timestamp~key~size\n{rows}").replace('~', delimiter);
        assert_true_figures("", &log, "csv", true);
    }
    let rows = trace(|_, key, size| format!("{size},{key}"));
    assert_true_figures(
        "",
        format!("Size (bytes),Cache Key\n{rows}Size (bytes),Cache Key\n"),
        "csv",
        true,
    );
}

#[test]
fn a_semicolon_in_every_row_is_not_taken_for_the_delimiter() {
    for agent in ["Mozilla/5.0 (X11; Linux)", "\"Mozilla/5.0 (X11; Linux)\""] {
        let rows = trace(|_, key, size| format!("{key},{agent},{size}"));
        assert_true_figures("", format!("key,agent,size\n{rows}"), "csv", true);
    }
}

#[test]
fn a_quoted_field_may_span_lines_but_stray_quotes_may_not() {
    let rows = trace(|_, key, _| format!("{key},\"one\r\n\n\"\"two\"\", three\nfour\""));
    assert_true_figures("", format!("key,note\n{rows}"), "csv", false);
    for log in ["key,note\na,\"x\nb,y\n", "key,note\na,\"x\nb,y\nc,\"z\n"] {
        assert_refused("", log, "line 2: a quote is not closed");
    }
}

#[test]
fn a_cache_trace_has_operations_repeats_and_unknown_sizes() {
    let log = "key,op,op_count,size\na,GET,3.0,0\na,SET,2,40\nb,GetItem,1,-1\nb,get,1,2\n";
    assert_eq!(counts("", log), [5, 2, 42]);
    assert_eq!(
        counts("", "cache miss key=a n=1\ncache set key=a n=2\ncache hit key=a n=3"),
        [2, 1, 1]
    );
    assert_refused("", "key,op\na,1\na,2\n", "\"1\" is not known to be a read or a write");
    assert_refused("", "key,op_count\na,250000001\n", "may have 250,000,000 requests");
}

#[test]
fn several_fields_can_make_one_key() {
    assert_eq!(counts("--key 1,2", "ab,c,1\na,bc,2\nab,c,3\n"), [3, 2, 2]);
}

#[test]
fn twitter_traces_weigh_the_key_and_the_value() {
    let log =
        trace(|index, key, size| format!("{},n:{key},4,{},{index},get,0", index / 50, size - 4));
    assert_true_figures("", log, "twitter", true);

    let miss_then_fill = "0,a,b,3,0,1,get,0\n0,a,b,3,40,1,set,60\n1,a,b,3,0,1,get,0\n";
    assert_eq!(counts("", miss_then_fill), [2, 1, 43]);
    assert_eq!(counts("--all-operations", miss_then_fill), [3, 1, 43]);
}

#[test]
fn libcachesim_traces_are_read_as_text_and_as_records() {
    let text = trace(|index, key, size| format!("{index} {key} {size}"));
    assert_true_figures("--format libcachesim", &text, "libcachesim", true);

    let mut records = Vec::new();
    for line in text.lines() {
        let fields: Vec<u32> = line.split(' ').map(|field| field.parse().unwrap()).collect();
        records.extend(fields[0].to_le_bytes());
        records.extend((u64::from(fields[1]) << 40).to_le_bytes());
        records.extend(fields[2].to_le_bytes());
        records.extend((-1i64).to_le_bytes());
    }
    assert_refused("", &records, "--format oracle-general");
    assert_true_figures("--format oracle-general", &records, "oracle-general", true);
    assert_refused("-f oracle-general", &records[..50], "record 3: the file ends after 2 of");
    assert_refused("-f oracle-general", &text, "record 1: this is not an oracleGeneral");
}

#[test]
fn an_arc_line_is_a_run_of_blocks() {
    assert_eq!(counts("--format arc", "10 4 0 0\n12 3 0 1\n"), [7, 5, 5]);
    assert_refused("--format arc", "0 250000001 0 0\n", "line 1: a trace may have 250,000,000");
}
