//! Twitter's cache traces: time, key, key size, value size, client, operation and TTL.

use super::number::is_digits;
use super::operation;
use super::record::{Kind, Record, Splitter};
use crate::text::excerpt;

/// The last is not in the file: it is the sum of the two sizes.
const NAMES: [&str; 8] =
    ["timestamp", "key", "key_size", "value_size", "client_id", "operation", "ttl", "size"];

pub struct Twitter;

impl Splitter for Twitter {
    fn names(&self) -> Vec<String> {
        NAMES.map(str::to_owned).into()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        if line.starts_with("timestamp,") {
            return Ok(Kind::Filler);
        }
        let (fields, size) = parse(line).ok_or_else(|| {
            format!(
                "{} is not timestamp,key,key size,value size,client,operation,TTL",
                excerpt(line)
            )
        })?;
        record.clear();
        fields.iter().for_each(|field| record.push(field));
        record.push(size.map(|size| size.to_string()).as_deref().unwrap_or(""));
        Ok(Kind::Row)
    }
}

pub fn is_request(line: &str) -> bool {
    parse(line).is_some()
}

/// Cuts from both ends, since a key may hold commas. Without a value, as on a miss, there is no size.
fn parse(line: &str) -> Option<([&str; 7], Option<u64>)> {
    let (time, rest) = line.trim().split_once(',')?;
    let mut from_end = rest.rsplitn(6, ',').map(str::trim);
    let mut next = || from_end.next();
    let (ttl, operation, client, value_size, key_size, key) =
        (next()?, next()?, next()?, next()?, next()?, next()?);
    operation::of_command(operation)?;
    let value_bytes = value_size.parse::<u64>().ok()?;
    let size = value_bytes.checked_add(key_size.parse().ok()?)?;
    let fields = [time, key, key_size, value_size, client, operation, ttl];
    (is_digits(time) && is_digits(ttl)).then_some((fields, (value_bytes > 0).then_some(size)))
}
