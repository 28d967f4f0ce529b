//! Looks at the start of a stream without losing it.

use std::io::{self, Cursor, Read};

/// Up to `length` bytes from the start of `input`, and a stream that still yields all of it.
pub fn peek(mut input: Box<dyn Read>, length: usize) -> Result<(Vec<u8>, Box<dyn Read>), String> {
    let mut head = Vec::new();
    input.by_ref().take(length as u64).read_to_end(&mut head).map_err(unreadable)?;
    // A terminal reports its end only once, so an input that has ended is not read again.
    let rest = input.take(if head.len() < length { 0 } else { u64::MAX });
    Ok((head.clone(), Box::new(Cursor::new(head).chain(rest))))
}

pub fn unreadable(error: io::Error) -> String {
    format!("cannot read: {error}")
}
