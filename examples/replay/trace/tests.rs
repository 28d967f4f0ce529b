//! Traces as people save them, and the ones that must be refused.

use super::*;

/// What reading `bytes` gives, and the notes that it prints.
fn read_as(bytes: &[u8], weights: Weights) -> (Result<Workload, String>, String) {
    let mut notes = Vec::new();
    let format = Format { weights, skip: 0 };
    let mut console = Console::new(&mut notes, false);
    let result = read("trace", &mut &*bytes, format, &mut console);
    (result, String::from_utf8(notes).unwrap())
}

/// Each request's key, numbered by first appearance, and its weight.
#[track_caller]
fn requests_as(bytes: impl AsRef<[u8]>, weights: Weights) -> Vec<(u32, u64)> {
    let workload = read_as(bytes.as_ref(), weights).0.unwrap();
    (workload.requests.iter().map(|r| (r.key, r.weight))).collect()
}

#[track_caller]
fn requests(bytes: impl AsRef<[u8]>) -> Vec<(u32, u64)> {
    requests_as(bytes, Weights::Auto)
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, expected: &str) {
    let error = read_as(bytes.as_ref(), Weights::Auto).0.err();
    let error = error.expect("the trace was accepted");
    assert!(error.contains(expected), "{error}");
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn a_key_is_any_text() {
    let trace = "new york\nGET /a?b=c\n#top\nNew York\n new york \n10.0.0.1\nhost 10.0.0.1";
    let keys: Vec<_> = requests(trace).into_iter().map(|(key, _)| key).collect();
    assert_eq!(keys, [0, 1, 2, 3, 0, 4, 5]);
}

#[test]
fn a_number_alone_is_a_key() {
    assert_eq!(requests("7\n\t07\n  7\n"), [(0, 1), (1, 1), (0, 1)]);
}

#[test]
fn every_separator_gives_the_same_requests() {
    for separator in [" ", "   ", "\t", ",", ", ", " , ", ";", "\u{a0}"] {
        let trace = "big key|5\nb|0\nbig key|5\nc\n".replace('|', separator);
        let expected = [(0, 5), (1, 1), (0, 5), (2, 1)];
        assert_eq!(requests(trace), expected, "{separator:?}");
    }
}

#[test]
fn every_encoding_and_line_end_gives_the_same_requests() {
    for trace in ["é,2|ü,3||é,2", "一丁,2|上🙂,3|  |一丁,2|"] {
        for end in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let text = format!("{mark}{}", trace.replace('|', end));
                let little = utf16(&text, u16::to_le_bytes);
                let big = utf16(&text, u16::to_be_bytes);
                for bytes in [text.as_bytes(), &little, &big] {
                    assert_eq!(requests(bytes), [(0, 2), (1, 3), (0, 2)], "{bytes:x?}");
                }
            }
        }
    }
}

#[test]
fn unmarked_utf16_is_found_without_ascii_keys() {
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        for text in ["東京都一\n大阪府一\n東京都一\n", "上海上海\n北京上\n上海上海\n"]
        {
            assert_eq!(requests(utf16(text, order)), [(0, 1), (1, 1), (0, 1)]);
        }
    }
}

#[test]
fn a_trace_longer_than_the_sniffed_head_is_read_whole() {
    let text = "abc\r\n".repeat(3_000);
    assert_eq!(requests(&text), [(0, 1); 3_000]);
    assert_eq!(requests(utf16(&text, u16::to_be_bytes)), [(0, 1); 3_000]);
}

#[test]
fn keys_in_a_code_page_stay_distinct() {
    let trace = b"caf\xe9\ncaf\xe8\ncaf\xe9\n";
    assert!(read_as(trace, Weights::Auto).1.contains("line 1 is the first with damaged"));
    assert_eq!(requests(trace), [(0, 1), (1, 1), (0, 1)]);
}

#[test]
fn quotes_protect_separators_and_numbers() {
    let trace = "\"a,b\",2\n\"say \"\"hi\"\"\",\"3\"\nsay \"hi\",3\n\"route 66\"\n";
    assert_eq!(requests(trace), [(0, 2), (1, 3), (1, 3), (2, 1)]);
    assert_eq!(requests("\"a 1\"\n\"b\"\nb\n"), [(0, 1), (1, 1), (1, 1)]);
}

#[test]
fn a_spreadsheet_export_is_read() {
    let trace = "sep=;\nKey;Size (bytes);\na;5,00;\n;;\nb;;\n";
    assert_eq!(requests(trace), [(0, 5), (1, 1)]);
    assert_eq!(requests("a&amp;,1.5E+06\n"), [(0, 1_500_000)]);
}

#[test]
fn the_user_can_settle_what_is_ambiguous() {
    let products = "iphone 15\nipad pro\niphone 16\n";
    assert_refused(products, "line 2: the weight \"pro\" is not a number");
    assert_refused(products, "--weights none");
    assert_eq!(requests_as(products, Weights::None), [(0, 1), (1, 1), (2, 1)]);

    let comma = Weights::After(Separator::Comma);
    assert_refused("a,b,5\n", "line 1: more than two columns");
    assert_eq!(requests_as("a,b,5\na,c,6\n", comma), [(0, 5), (1, 6)]);
    assert_refused("route 66\nb,5\n", "line 1: a number follows a space");
    assert_eq!(requests_as("route 66\nb,5\n", comma), [(0, 1), (1, 5)]);
}

#[test]
fn a_doubtful_reading_is_pointed_out() {
    for (trace, note) in [
        ("user 1\nuser 2\n", "line 2 is the first to give a known key"),
        ("ipad\niphone 15\n", "line 1 is the first with no weight"),
        ("a,12kb\n", "line 1 has a comma but no line ends in a weight"),
        ("key,size\na,1\n", "line 1, \"key,size\", is a heading"),
    ] {
        let (result, notes) = read_as(trace.as_bytes(), Weights::Auto);
        assert!(result.is_ok() && notes.contains(note), "{trace:?}: {notes}");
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
        (",4", "there is no key"),
        ("\"b,4", "a quote is not closed"),
        ("b\0,4", "a zero byte"),
    ] {
        assert_refused(format!("a,1\r\n\r\n{line}\r\n"), &format!("line 3: {cause}"));
    }
}

#[test]
fn broken_utf16_is_refused() {
    assert_refused(b"\xff\xfea\0\n\0b", "line 2: the file ends halfway");
    assert_refused(b"\xff\xfea\0\n\0\0\xd8\n\0", "line 2: not valid UTF-16");
}

#[test]
fn a_compressed_file_is_told_how_to_be_piped() {
    assert_refused(b"\x1f\x8b\x08\0", "gzip -dc FILE | replay -");
    assert_refused(b"\xfd7zXZ\0\0", "xz -dc FILE | replay -");
    assert_refused(b"BZh91AY&SY", "bzip2 -dc FILE | replay -");
    assert_eq!(requests("BZh9\n"), [(0, 1)]);
}

#[test]
fn a_trace_without_requests_is_refused() {
    for trace in ["", "\u{feff}", " \n\r\n\t\n"] {
        assert_refused(trace, "no requests");
    }
}

#[test]
fn the_limits_are_exact() {
    let longest = "k".repeat(lines::MAX_LINE_BYTES);
    assert_eq!(requests(&longest), [(0, 1)]);
    assert_refused(longest + "k", "line 1: over 65,536 bytes");

    let collect_up_to = |limit| {
        let (mut input, mut sink) = (&b"a\n\nb\nc\n"[..], Vec::new());
        let lines = Lines::open(&mut input).unwrap();
        collect(lines, 0, limit, &mut Console::new(&mut sink, false)).map(|text| text.order)
    };
    assert_eq!(collect_up_to(3), Ok(vec![0, 1, 2]));
    assert!(collect_up_to(2).unwrap_err().starts_with("line 4: "));
}
