//! Finds an HTTP request anywhere in a text, and what the words around it say about it.

use std::sync::LazyLock;

use regex::bytes::Regex;

use super::number::is_digits;
use super::time::{TimeUnit, looks_like_date};
use super::words::{bare, words};

/// A method, and the start of a URL.
static START: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"\b(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|PURGE|TRACE)[ \t]+"?(/|[a-z]+://)"#)
});
/// A status and a size after a word with slashes, which is where proxies put them.
static PROXY_RESPONSE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"/(\+?-?\d+ )?(\d{3}|-1) \+?\d+ "));
static DATE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(\d\d/\w{3}/\d{4}|\d{4}[-/]\d\d[-/]\d\d)[T: ]\d\d:\d\d:\d\d([.,]\d+)?(Z| ?[-+]\d\d:?\d\d)?",
    )
});

fn pattern(source: &str) -> Regex {
    Regex::new(&format!("(?-u){source}")).expect("the pattern is valid")
}

pub struct RequestLine<'a> {
    pub before: &'a str,
    pub method: &'a str,
    pub url: &'a str,
    pub has_protocol: bool,
    after: &'a str,
}

/// Each is empty if the text does not tell it.
#[derive(Default)]
pub struct Response<'a> {
    pub status: &'a str,
    pub bytes: &'a str,
}

#[derive(Default)]
pub struct Hosts<'a> {
    /// A host name where servers log the one that was asked for.
    pub requested: &'a str,
    /// Another host name, which may as well be a client's or an upstream's.
    pub other: &'a str,
}

impl<'a> RequestLine<'a> {
    pub fn find(text: &'a str) -> Option<Self> {
        let (before, request) = text.split_at(START.find(text.as_bytes())?.start());
        let (method, rest) = request.split_once([' ', '\t'])?;
        let rest = rest.trim_start().trim_start_matches('"');
        // Only inside quotes can a URL hold a space.
        let inside = rest.split('"').next().filter(|_| before.ends_with('"'));
        let end = (inside.and_then(|inside| inside.find(" HTTP/")))
            .or_else(|| rest.find([' ', '\t', '"']))
            .unwrap_or(rest.len());
        let (url, after) = rest.split_at(end);
        let version = after.strip_prefix(" HTTP/");
        let after = version.map_or(after, |rest| {
            rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.')
        });
        let after = after.trim_start_matches(['\\', '"']);
        Some(Self { before, method, url, has_protocol: version.is_some(), after })
    }

    /// Whether this is surely one URL, and neither a route's pattern nor several columns.
    pub fn is_clear(&self) -> bool {
        self.has_protocol || !["/{", "/:", ",", ";", "|"].iter().any(|mark| self.url.contains(mark))
    }

    /// A number is taken for the size only where convention puts it, since it may be a duration.
    pub fn response(&self) -> Response<'a> {
        let mut after = words(self.after);
        let (first, second) = (after.next().unwrap_or(""), after.next().unwrap_or(""));
        if self.has_protocol && first.len() <= 3 && is_digits(first) {
            let is_size = self.before.ends_with('"') && (is_digits(second) || second == "-");
            return Response { status: first, bytes: if is_size { second } else { "" } };
        }
        if let Some(found) = PROXY_RESPONSE.find(self.before.as_bytes()) {
            let mut numbers = self.before[found.range()].trim_end().rsplit([' ', '/']);
            let bytes = numbers.next().unwrap_or("");
            return Response { status: numbers.next().unwrap_or(""), bytes };
        }
        let nearest_first = [first].into_iter().chain(words(self.before)).chain(words(self.after));
        let status = nearest_first.map(unlabelled).find(|word| is_status(word));
        Response { status: status.unwrap_or(""), bytes: "" }
    }

    /// The word after a bare URL, if it could be a query that was logged apart.
    pub fn detached_query(&self) -> &'a str {
        let word = words(self.after).next().unwrap_or("");
        let is_query = !self.has_protocol && word.contains('=') && !is_status(unlabelled(word));
        if is_query { word } else { "" }
    }

    /// The first date, or a Unix time that opens the text.
    pub fn time(&self) -> &'a str {
        let date = |text: &'a str| Some(&text[DATE.find(text.as_bytes())?.range()]);
        let is_unix_time =
            |word: &&str| word.parse().ok().and_then(TimeUnit::of_unix_time).is_some();
        (words(self.before).next().filter(is_unix_time))
            .or_else(|| date(self.before))
            .or_else(|| date(self.after))
            .unwrap_or("")
    }

    pub fn hosts(&self) -> Hosts<'a> {
        let all: Vec<_> =
            words(self.before.trim_end_matches('"')).chain(words(self.after)).collect();
        let client = client_position(&all);
        let mut hosts = Hosts::default();
        for (at, &word) in all.iter().enumerate().rev() {
            let is_identity = client.is_some_and(|client| (client..client + 3).contains(&at));
            let is_syslog_sender = all.get(at + 1).is_some_and(|tag| tag.ends_with(':'));
            let name = word.split('|').map(unlabelled).find(|name| is_host_name(name));
            let Some(name) = name.filter(|_| !is_identity && !is_syslog_sender) else { continue };
            // A header is logged in quotes or braces, and a virtual host just before the client.
            if word.starts_with(['"', '{']) || client == Some(at + 1) {
                hosts.requested = name;
            } else if !self.url.contains(name) {
                hosts.other = name;
            }
        }
        hosts
    }
}

/// The place of the first word of `client - user [time]`.
fn client_position(words: &[&str]) -> Option<usize> {
    words
        .windows(4)
        .position(|four| four[1] == "-" && four[3].starts_with('[') && looks_like_date(four[3]))
}

/// The value in a word such as `host=a.example` or `status:200`.
fn unlabelled(word: &str) -> &str {
    let is_label =
        |label: &str| label.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
    match word.split_once(['=', ':']) {
        Some((label, value)) if is_label(label) && label != "localhost" => bare(value),
        _ => bare(word),
    }
}

/// Whether `text` is one of the statuses that servers commonly send.
pub fn is_status(text: &str) -> bool {
    matches!(text.parse(), Ok(101 | 200..=206 | 301..=308 | 400..=431 | 444 | 499..=504))
}

/// Whether `text` is a domain name, with or without a port. An address is not.
pub fn is_host_name(text: &str) -> bool {
    let name =
        text.split_once(':').filter(|(_, port)| is_digits(port)).map_or(text, |(name, _)| name);
    let Some((labels, top)) = name.rsplit_once('.') else { return name == "localhost" };
    top.len() > 1
        && top.bytes().all(|byte| byte.is_ascii_lowercase())
        && labels.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
}
