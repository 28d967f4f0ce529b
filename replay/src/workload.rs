//! Requests held in memory, ready to replay.

/// Bounds memory, and lets a `u32` number both keys and requests.
pub const MAX_REQUESTS: usize = 250_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// Below the workload's `distinct_keys`.
    pub key: u32,
    /// At least 1.
    pub weight: u64,
}

pub struct Workload {
    pub name: String,
    /// How a trace was understood, for the user to check.
    pub reading: Option<Reading>,
    /// Never empty.
    pub requests: Vec<Request>,
    /// For each request, nanoseconds since the first, never decreasing. Empty without `--ttl`.
    pub times: Vec<u64>,
    pub distinct_keys: usize,
    /// The weight of all distinct keys, each as first requested.
    pub footprint: u64,
    pub is_weighted: bool,
}

pub struct Reading {
    /// The format, as `--format` names it.
    pub format: String,
    /// Which fields were used, with the first request as an example.
    pub description: String,
    /// Records that are valid but are not reads.
    pub left_out: u64,
    /// Lines that `--skip-malformed` passed over.
    pub malformed: u64,
}

#[cfg(test)]
impl Workload {
    /// A workload of keys and their weights, at one request a nanosecond.
    pub fn of(requests: impl IntoIterator<Item = (u32, u64)>) -> Self {
        let requests: Vec<_> =
            requests.into_iter().map(|(key, weight)| Request { key, weight }).collect();
        Self {
            name: String::new(),
            reading: None,
            times: (0..requests.len() as u64).collect(),
            distinct_keys: requests.iter().map(|request| request.key as usize + 1).max().unwrap(),
            footprint: 0,
            is_weighted: true,
            requests,
        }
    }
}
