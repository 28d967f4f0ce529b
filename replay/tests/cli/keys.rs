//! Lists of keys as people save them, and the ones that must be refused.

use crate::support::{Run, assert_refused, counts};

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn a_key_is_any_text() {
    let trace =
        "new york\nGET /a?b=c\n#top\nNew York\n new york \n10.0.0.1\nhost 10.0.0.1\n{user}:1";
    assert_eq!(counts("", trace), [8, 7, 7]);
    assert_eq!(counts("", "7\n\t07\n  7\n"), [3, 2, 2]);
}

#[test]
fn every_separator_gives_the_same_requests() {
    for separator in [" ", "   ", "\t", ",", ", ", " , ", ";", "\u{a0}"] {
        let trace = "big key|5\nb|0\nbig key|5\nc\n".replace('|', separator);
        assert_eq!(counts("", trace), [4, 3, 7], "{separator:?}");
    }
}

#[test]
fn a_weighted_loop_is_not_taken_for_a_column_of_times() {
    let trace: String = (0..12_000).map(|step| format!("{} 2\n", step % 6_000)).collect();
    assert_eq!(counts("", trace), [12_000, 6_000, 12_000]);
}

#[test]
fn every_encoding_and_line_end_gives_the_same_requests() {
    for trace in ["é,2|ü,3||é,2", "一丁,2|上🙂,3|  |一丁,2|"] {
        for end in ["\n", "\r\n", "\r"] {
            let plain = trace.replace('|', end);
            let text = format!("\u{feff}{plain}");
            let little = utf16(&text, u16::to_le_bytes);
            let big = utf16(&text, u16::to_be_bytes);
            for bytes in [plain.as_bytes(), text.as_bytes(), &little, &big] {
                assert_eq!(counts("", bytes), [3, 2, 5], "{bytes:x?}");
            }
        }
    }
}

#[test]
fn a_trace_longer_than_the_sample_is_read_whole() {
    let text = "\u{feff}".to_owned() + &("k".repeat(999) + "\r\n").repeat(1_200);
    assert_eq!(counts("-w none", &text), [1_200, 1, 1]);
    assert_eq!(counts("-w none", utf16(&text, u16::to_be_bytes)), [1_200, 1, 1]);
}

#[test]
fn keys_in_a_code_page_stay_distinct() {
    let trace = b"caf\xe9\ncaf\xe8\ncaf\xe9\n";
    assert!(Run::new("-", trace).err.contains("line 1 is the first with damaged"));
    assert_eq!(counts("", trace), [3, 2, 2]);
}

#[test]
fn quotes_protect_separators_and_numbers() {
    let trace = "\"a,b\",2\n\"say \"\"hi\"\"\",\"3\"\nsay \"hi\",3\n\"route 66\"\n";
    assert_eq!(counts("", trace), [4, 3, 6]);
    assert_eq!(counts("", "\"a 1\"\n\"b\"\nb\n"), [3, 2, 2]);
}

#[test]
fn a_spreadsheet_export_is_read() {
    assert_eq!(counts("", "sep=;\nKey;Size (bytes);\na;5,00;\n;;\nb;;\n"), [2, 2, 6]);
    assert_eq!(counts("", "a,1.5E+06\n"), [1, 1, 1_500_000]);
    assert_eq!(counts("", "Key\na\na\n"), [2, 1, 1]);
    assert_eq!(counts("", "key\na\nkey\n"), [3, 2, 2]);
}

#[test]
fn the_user_can_settle_what_is_ambiguous() {
    let products = "iphone 15\nipad pro\niphone 16\n";
    assert!(
        assert_refused("", products, "line 2: the weight \"pro\" is not").contains("--weights")
    );
    assert_eq!(counts("--weights none", products), [3, 3, 3]);

    assert_refused("", "a,b,5\n", "see --weights");
    assert_eq!(counts("--weights comma", "a,b,5\na,c,6\n"), [2, 2, 11]);
    assert_refused("", "route 66\nb,5\n", "line 1: this is not a key, a comma and a weight");
    assert_eq!(counts("--weights comma", "route 66\nb,5\n"), [2, 2, 6]);
}

#[test]
fn a_doubtful_reading_is_pointed_out() {
    for (trace, note) in [
        ("user 1\nuser 2\n", "a key has several weights"),
        ("ipad\niphone 15\n", "keys that never have a size, and so weigh 1: 1"),
    ] {
        let run = Run::new("-", trace);
        assert!(run.status == 0 && run.err.contains(note), "{trace:?}: {}", run.err);
    }
}

#[test]
fn a_bad_line_gets_its_number_and_cause() {
    for (line, cause) in [
        ("b,x", "the weight \"x\" is not a number"),
        ("b,-3", "the weight \"-3\" is negative"),
        ("b,1.5", "the weight \"1.5\" is not a whole number"),
        ("b,1.000", "the weight \"1.000\" is not a whole number"),
        ("b,\"1,000\"", "the weight \"1,000\" is not a whole number"),
        ("b,18446744073709551616", "the weight \"18446744073709551616\" is 2^64"),
        (",4", "the key is empty"),
        ("\"b,4", "a quote is not closed"),
        ("b\0,4", "a zero byte"),
    ] {
        assert_refused("", format!("a,1\r\n\r\n{line}\r\n"), &format!("line 3: {cause}"));
    }
}

#[test]
fn a_zero_byte_just_below_a_heading_is_named() {
    assert_refused("", "time,key,size\n1,a\0,5\n", "line 2: a zero byte");
}

#[test]
fn utf16_without_a_mark_is_refused() {
    assert_refused("", utf16("a\nb\n", u16::to_le_bytes), "UTF-16 with a byte-order mark");
}

#[test]
fn a_trace_without_requests_is_refused() {
    for trace in ["", "\u{feff}", " \n\r\n\t\n", "time,key\n"] {
        assert_refused("", trace, "no requests");
    }
}

#[test]
fn the_limit_on_a_line_is_exact() {
    let longest = "k".repeat(65_536);
    assert_eq!(counts("", &longest), [1, 1, 1]);
    assert_refused("", longest + "k", "line 1: over 65,536 bytes");
}
