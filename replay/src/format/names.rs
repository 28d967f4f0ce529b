//! The names that obviously belong to a key, a size or a time.

use super::time::TimeUnit;

/// Names in lower case without punctuation. One in an earlier group wins over one in a later.
pub struct Names(&'static [&'static [&'static str]]);

pub const KEY: Names = Names(&[
    &["key", "cachekey", "anonymizedkey"],
    &["objid", "objectid", "object", "url", "uri", "requesturi", "requesturl", "lbn"],
    &["path", "id"],
]);

pub const SIZE: Names = Names(&[
    &["size", "weight", "sizebytes", "sizeinbytes"],
    &["objsize", "objectsize", "valuesize"],
    &["bytes", "cost", "length", "len", "contentlength", "bodybytessent", "responsesize"],
]);

pub const TIME: Names = Names(&[
    &[
        "timestamp",
        "time",
        "ts",
        "timestampms",
        "timems",
        "tsms",
        "timestampus",
        "timeus",
        "tsus",
        "timestampns",
        "timens",
        "tsns",
    ],
    &["datetime", "date", "clocktime", "realtime", "timelocal", "timeiso8601", "t"],
]);

pub const OPERATION: Names =
    Names(&[&["op", "operation", "method", "requestmethod", "command", "cmd"]]);

impl Names {
    /// The places in `names` of those in the best group that has any.
    pub fn find(&self, names: &[String]) -> Vec<usize> {
        let names: Vec<_> = names.iter().map(|name| normalise(last_segment(name))).collect();
        (self.0.iter())
            .map(|group| {
                (0..names.len()).filter(|&at| group.contains(&names[at].as_str())).collect()
            })
            .find(|found: &Vec<usize>| !found.is_empty())
            .unwrap_or_default()
    }
}

/// How many of a key, a size and a time are among `names`.
pub fn roles_in(names: &[String]) -> usize {
    [KEY, SIZE, TIME].iter().filter(|role| !role.find(names).is_empty()).count()
}

/// The unit that a name such as `time_ms` states.
pub fn time_unit(name: &str) -> Option<TimeUnit> {
    let name = normalise(name);
    let stem = ["timestamp", "time", "ts"].iter().find_map(|stem| name.strip_prefix(stem));
    match stem? {
        "ms" => Some(TimeUnit::Ms),
        "us" => Some(TimeUnit::Us),
        "ns" => Some(TimeUnit::Ns),
        _ => None,
    }
}

pub fn normalise(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// `request.uri` is as obvious as `uri`, but `user.id` and `params.key` name something else.
fn last_segment(name: &str) -> &str {
    let outer = ["request.", "response.", "req.", "res.", "http.", "cache."];
    outer.iter().find_map(|outer| name.strip_prefix(outer)).unwrap_or(name)
}
