//! libCacheSim's oracleGeneral format: packed little-endian records, without a header.
//!
//! A record has a time in seconds (`u32`), an id (`u64`), a size (`u32`), and the index of the next
//! request for the id (`i64`). The last is not used, as it is wrong in a trace that has been cut.

use std::fmt::Write;
use std::io::{BufReader, Read};

use super::builder::{Builder, Fault, Meaning};
use super::time::TimeUnit;

const RECORD_BYTES: usize = 24;

pub fn read(
    input: Box<dyn Read>,
    unit: TimeUnit,
    out: &mut Builder<'_>,
) -> Result<Meaning, String> {
    let mut input = BufReader::new(input);
    let mut record = Vec::with_capacity(RECORD_BYTES);
    let mut key = String::new();
    for number in 1.. {
        out.position = number;
        record.clear();
        match input.by_ref().take(RECORD_BYTES as u64).read_to_end(&mut record) {
            Ok(0) => break,
            Ok(RECORD_BYTES) => {}
            Ok(length) => {
                out.tolerate(Fault::Malformed(format!(
                    "the file ends after {length} of its {RECORD_BYTES} bytes"
                )))?;
                break;
            }
            Err(error) => return Err(format!("record {number}: cannot read: {error}")),
        }
        // The last field is small, -1 or the greatest `i64`, which no text can spell.
        if !matches!(record[RECORD_BYTES - 1], 0 | 0x7f | 0xff) {
            return Err(format!("record {number}: this is not an oracleGeneral record"));
        }
        let time = i128::from(little_endian(&record[..4])) * unit.nanos();
        key.clear();
        write!(key, "{}", little_endian(&record[4..12])).expect("a String takes any text");
        (out.add(&key, Some(little_endian(&record[12..16])), Some(time)))
            .or_else(|fault| out.tolerate(fault))?;
    }
    Ok(Meaning { description: "the id and size of each record".into(), is_weighted: true })
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
