//! Compressed traces. Each `abaa` fixture holds the lines a, b, a and a.

use crate::support::{assert_refused, counts};

const FILES: [(&str, &[u8]); 3] = [
    ("gzip", include_bytes!("../fixtures/abaa.gz")),
    ("xz", include_bytes!("../fixtures/abaa.xz")),
    ("zstd", include_bytes!("../fixtures/abaa.zst")),
];

#[test]
fn files_are_unpacked_even_when_joined() {
    for (name, bytes) in FILES {
        assert_eq!(counts("", bytes), [4, 2, 2], "{name}");
        assert_eq!(counts("", bytes.repeat(2)), [8, 2, 2], "{name}");
    }
}

#[test]
fn a_skippable_zstd_frame_is_skipped() {
    assert_eq!(counts("", [b"\x50\x2a\x4d\x18\x02\0\0\0xy", FILES[2].1].concat()), [4, 2, 2]);
}

#[test]
fn a_file_that_is_cut_short_or_altered_gives_no_figure() {
    for (name, bytes) in FILES {
        let expected = format!("the {name} data is damaged or cut short");
        assert_refused("", &bytes[..bytes.len() - 3], &expected);
        let mut altered = bytes.to_vec();
        altered[bytes.len() - 6] ^= 1;
        assert_refused("", altered, &expected);
    }
}

#[test]
fn a_zstd_window_over_the_limit_is_refused() {
    let frame = |log: u8| [b"\x28\xb5\x2f\xfd\0", &[(log - 10) << 3][..], b"\x11\0\0a\n"].concat();
    assert_eq!(counts("", frame(27)), [1, 1, 1]);
    for log in [28, 31] {
        assert_refused("", frame(log), "the zstd window is over the limit of 128 MiB");
    }
}

#[test]
fn the_limit_on_a_line_applies_to_the_unpacked_text() {
    assert_refused("", include_bytes!("../fixtures/long-line.xz"), "line 1: over 65,536 bytes");
}

#[test]
fn another_archive_is_told_how_to_be_piped() {
    assert_refused("", b"BZh91AY&SY", "bzip2 -dc FILE | secondhand-replay -");
    assert_eq!(counts("", "BZh9\n"), [1, 1, 1]);
}
