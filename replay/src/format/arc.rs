//! The traces of the ARC paper. A line is a run of blocks: the first, and how many.

use std::fmt::Write;

use super::builder::{Builder, Meaning};
use crate::input::Lines;
use crate::text::excerpt;

pub fn read(lines: Lines, out: &mut Builder<'_>) -> Result<Meaning, String> {
    let mut key = String::new();
    out.read_lines(lines, |line, out| {
        let (first, end) = parse(line).ok_or_else(|| {
            format!("{} does not begin with a block and a number of blocks", excerpt(line))
        })?;
        out.check_room(end - first)?;
        for block in first..end {
            key.clear();
            write!(key, "{block}").expect("a String takes any text");
            out.add(&key, None, None)?;
        }
        Ok(())
    })?;
    Ok(Meaning { description: "each block of each run".into(), is_weighted: false })
}

fn parse(line: &str) -> Option<(u64, u64)> {
    let mut numbers = line.split_whitespace().map(str::parse::<u64>);
    let first = numbers.next()?.ok()?;
    Some((first, first.checked_add(numbers.next()?.ok()?)?))
}
