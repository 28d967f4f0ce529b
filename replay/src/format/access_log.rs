//! The common and combined log formats, with or without a virtual host in front.
//!
//! `client ident user [time] "method url protocol" status bytes "referer" "agent"`

use super::number::is_digits;
use super::quoted::quoted;
use super::record::{Defaults, Kind, Record, Splitter};
use super::time::looks_like_date;
use crate::text::excerpt;

const NAMES: [&str; 10] =
    ["client", "time", "method", "url", "path", "status", "bytes", "referer", "agent", "host"];
const TIME: usize = 1;
const URL: usize = 3;
const BYTES: usize = 6;
const HOST: usize = 9;

pub struct AccessLog {
    has_hosts: bool,
    is_sized: bool,
}

impl AccessLog {
    /// `is_sized` makes the bytes sent the default size.
    pub fn new(sample: &[(u64, String)], is_sized: bool) -> Self {
        let first = sample.iter().find_map(|(_, line)| Entry::parse(line));
        Self { has_hosts: first.is_some_and(|entry| !entry.host.is_empty()), is_sized }
    }
}

impl Splitter for AccessLog {
    fn names(&self) -> Vec<String> {
        NAMES.map(str::to_owned).into()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        let entry = Entry::parse(line).ok_or_else(|| {
            format!("{} is not in the common or combined log format", excerpt(line))
        })?;
        let (method, rest) = entry.request.split_once(' ').unwrap_or_default();
        let url = rest
            .rsplit_once(' ')
            .filter(|(_, last)| last.starts_with("HTTP/"))
            .map_or(rest, |(url, _)| url);
        let path = url.split_once('?').map_or(url, |(path, _)| path);
        // These responses carry none of the resource, or a part, so they do not tell its size.
        let is_partial =
            method != "GET" || matches!(entry.status, "206" | "304") || entry.bytes == "-";
        let bytes = if is_partial { "" } else { entry.bytes };
        let (referer, rest) = quoted(entry.rest).unwrap_or_default();
        let (agent, _) = quoted(rest).unwrap_or_default();

        record.clear();
        for field in [
            entry.client,
            entry.time,
            method,
            url,
            path,
            entry.status,
            bytes,
            referer,
            agent,
            entry.host,
        ] {
            record.push(field);
        }
        // A server logs whatever it was sent, such as "-" or a TLS handshake.
        Ok(match method {
            _ if url.is_empty() || !method.bytes().all(|byte| byte.is_ascii_uppercase()) => {
                Kind::Keyless
            }
            "GET" | "HEAD" => Kind::Read,
            _ => Kind::Write,
        })
    }

    fn defaults(&self) -> Option<Defaults> {
        let key: &[usize] = if self.has_hosts { &[HOST, URL] } else { &[URL] };
        Some(Defaults { key, size: self.is_sized.then_some(BYTES), time: TIME })
    }
}

pub fn is_entry(line: &str) -> bool {
    Entry::parse(line).is_some()
}

struct Entry<'a> {
    host: &'a str,
    client: &'a str,
    time: &'a str,
    request: &'a str,
    status: &'a str,
    bytes: &'a str,
    rest: &'a str,
}

impl<'a> Entry<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let line = line.trim();
        let (open, _) = line.match_indices('[').find(|&(at, _)| looks_like_date(&line[at..]))?;
        let (time, rest) = line[open + 1..].split_once(']')?;
        let (request, rest) = quoted(rest)?;
        let (status, rest) = rest.trim_start().split_once(' ')?;
        let (bytes, rest) = rest.split_once(' ').unwrap_or((rest, ""));
        if status.len() != 3 || !is_digits(status) || !(is_digits(bytes) || bytes == "-") {
            return None;
        }
        // A fourth word is a virtual host if an address follows it. Otherwise the user's name
        // has a space, or the line has a list of proxies.
        let mut words = line[..open].split_ascii_whitespace();
        let (first, second) = (words.next()?, words.next().unwrap_or("-"));
        let has_host = words.count() == 2 && second.contains(['.', ':']) && !first.ends_with(',');
        let (host, client) = if has_host { (first, second) } else { ("", first) };
        Some(Self { host, client, time, request, status, bytes, rest })
    }
}
