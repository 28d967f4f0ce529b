//! Tells from a file's first bytes how its text is stored, or that it is not text.

use std::io::Read;

use encoding_rs_io::DecodeReaderBytesBuilder;

#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    /// UTF-8, or any code page that extends ASCII.
    Bytes,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// Turns UTF-16 into UTF-8, with U+FFFD for what is damaged. Other text is left as it is.
    pub fn decode(self, input: Box<dyn Read>) -> Box<dyn Read> {
        let encoding = match self {
            Self::Bytes => return input,
            Self::Utf16Le => encoding_rs::UTF_16LE,
            Self::Utf16Be => encoding_rs::UTF_16BE,
        };
        Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(input))
    }
}

/// How many bytes `detect` wants to see, if the file has them.
pub const HEAD: usize = 4096;

/// Signatures of archives that are not unpacked here, with the format and a command that unpacks it.
const COMPRESSED: [(&[u8], &str, &str); 3] = [
    (b"\x04\x22\x4d\x18", "lz4", "lz4 -dc"),
    (b"7z\xbc\xaf\x27\x1c", "7-Zip", "7z e -so"),
    (b"PK\x03\x04", "zip", "unzip -p"),
];

pub fn detect(head: &[u8]) -> Result<Encoding, String> {
    if head.starts_with(b"PK\x03\x04") && is_workbook(head) {
        return Err("this is a spreadsheet; save it as CSV".into());
    }
    if let Some((format, command)) = compression(head) {
        return Err(format!(
            "this is compressed with {format}; pipe it in: {command} FILE | secondhand-replay -"
        ));
    }
    match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err("this is UTF-32; save it as UTF-8 or UTF-16".into())
        }
        [0xff, 0xfe, ..] => Ok(Encoding::Utf16Le),
        [0xfe, 0xff, ..] => Ok(Encoding::Utf16Be),
        _ => Ok(unmarked(head)),
    }
}

fn compression(head: &[u8]) -> Option<(&'static str, &'static str)> {
    // bzip2 opens with plain letters, as a key might, so its block's signature is checked too.
    if head.starts_with(b"BZh") && head.get(4..10) == Some(b"1AY&SY") {
        return Some(("bzip2", "bzip2 -dc"));
    }
    (COMPRESSED.iter())
        .find(|(signature, ..)| head.starts_with(signature))
        .map(|&(_, format, command)| (format, command))
}

fn is_workbook(head: &[u8]) -> bool {
    let names: [&[u8]; 4] = [b"[Content_Types]", b"docProps/", b"xl/work", b"opendocument"];
    (names.iter()).any(|name| head.windows(name.len()).any(|window| window == *name))
}

/// Without a byte-order mark, UTF-16 shows in the zero bytes of its ASCII characters.
fn unmarked(head: &[u8]) -> Encoding {
    let count = |unit: fn([u8; 2]) -> u16, wanted: fn(u16) -> bool| {
        (head.chunks_exact(2)).filter(|pair| wanted(unit([pair[0], pair[1]]))).count()
    };
    let is_line_end = |unit| unit == 0x0a || unit == 0x0d;
    let is_ascii = |unit| (1..0x80).contains(&unit);
    let zeros = head.iter().filter(|&&byte| byte == 0).count();
    let line_end_bytes = head.iter().filter(|&&b| is_line_end(b.into())).count();

    // Line ends decide first, since they are ASCII whatever the language of the keys.
    let [little, big] = [u16::from_le_bytes, u16::from_be_bytes]
        .map(|unit| (count(unit, is_line_end), count(unit, is_ascii)));
    let (line_ends, ascii) = little.max(big);
    // A stray zero in 8-bit text is a bad line, not a reason to read all of it as UTF-16.
    let is_mostly_ascii = ascii * 4 > head.len();
    let has_wide_line_ends = line_ends > 0 && zeros > 1 && line_ends * 4 > line_end_bytes;
    match (is_mostly_ascii || has_wide_line_ends, little >= big) {
        (false, _) => Encoding::Bytes,
        (true, true) => Encoding::Utf16Le,
        (true, false) => Encoding::Utf16Be,
    }
}
