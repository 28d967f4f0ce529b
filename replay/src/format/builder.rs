//! Gathers the requests of any format, holds them to the limits, and tells what was doubtful.

use string_interner::{DefaultStringInterner, Symbol};

use super::options::{Format, Needs, ReadOptions};
use super::time::Timeline;
use crate::console::{Console, PROGRESS_STRIDE};
use crate::input::{Line, Lines};
use crate::text::{excerpt, grouped};
use crate::workload::{MAX_REQUESTS, Reading, Request, Workload};

const MAX_KEY_BYTES: u64 = 4 << 30;

/// What is wrong with a line.
pub enum Fault {
    /// `--skip-malformed` passes over this.
    Malformed(String),
    Fatal(String),
}

impl From<String> for Fault {
    fn from(cause: String) -> Self {
        Self::Malformed(cause)
    }
}

/// How a reader understood its trace.
pub struct Meaning {
    pub description: String,
    pub is_weighted: bool,
}

pub struct Builder<'a> {
    pub options: &'a ReadOptions,
    pub console: &'a Console,
    /// "line" or "record", and the number of the one being read.
    unit: &'static str,
    pub position: u64,
    first_position: u64,
    keys: DefaultStringInterner,
    key_bytes: u64,
    /// A weight of 0 is not known yet.
    requests: Vec<Request>,
    /// For each key, the first size that it was seen with, or 0.
    sizes: Vec<u64>,
    timeline: Option<Timeline>,
    writes: u64,
    keyless: u64,
    malformed: u64,
    first_malformed: Option<String>,
    first_undecoded: Option<u64>,
}

impl<'a> Builder<'a> {
    pub fn new(options: &'a ReadOptions, needs: Needs, console: &'a Console) -> Self {
        Self {
            options,
            console,
            unit: if options.format == Some(Format::OracleGeneral) { "record" } else { "line" },
            position: 0,
            first_position: 0,
            keys: DefaultStringInterner::new(),
            key_bytes: 0,
            requests: Vec::new(),
            sizes: Vec::new(),
            timeline: needs.times.then(Timeline::default),
            writes: 0,
            keyless: 0,
            malformed: 0,
            first_malformed: None,
            first_undecoded: None,
        }
    }

    /// Hands each line to `read`, and reports its faults with the line's number.
    pub fn read_lines(
        &mut self,
        mut lines: Lines,
        mut read: impl FnMut(&str, &mut Self) -> Result<(), Fault>,
    ) -> Result<(), String> {
        while let Some(Line { number, text }) = lines.next()? {
            self.position = number;
            read(text, self).or_else(|fault| self.tolerate(fault))?;
        }
        Ok(())
    }

    /// Counts a malformed line if the user has allowed those, and fails otherwise.
    pub fn tolerate(&mut self, fault: Fault) -> Result<(), String> {
        let (Fault::Malformed(cause) | Fault::Fatal(cause)) = &fault;
        let message = format!("{} {}: {cause}", self.unit, self.position);
        match fault {
            Fault::Fatal(_) => Err(message),
            Fault::Malformed(_) if self.options.skip_malformed => {
                self.malformed += 1;
                self.first_malformed.get_or_insert(message);
                Ok(())
            }
            Fault::Malformed(_) => {
                Err(message + "\nTo leave such lines out, pass --skip-malformed")
            }
        }
    }

    /// Counts a write or a deletion. Its size serves earlier reads, which missed and so had none.
    pub fn leave_out_write(&mut self, key: &str, size: Option<u64>) {
        self.writes += 1;
        if let (Some(size), Some(id)) = (size, self.keys.get(key))
            && self.sizes[id.to_usize()] == 0
        {
            self.sizes[id.to_usize()] = size;
        }
    }

    /// Counts a valid line that is no request, such as a message at start-up.
    pub fn leave_out_keyless(&mut self) {
        self.keyless += 1;
    }

    /// Adds a request. One without a `size` takes the first size that its key is seen with.
    /// `time` is in nanoseconds, and must be given if times are needed.
    pub fn add(&mut self, key: &str, size: Option<u64>, time: Option<i128>) -> Result<(), Fault> {
        if let (Some(timeline), Some(time)) = (&mut self.timeline, time) {
            timeline.push(time)?;
        }
        let key = self.intern(key)?;
        self.push(Request { key, weight: size.map_or(0, |size| size.max(1)) })
    }

    fn intern(&mut self, key: &str) -> Result<u32, Fault> {
        let id = self.keys.get_or_intern(key).to_usize();
        if id == self.sizes.len() {
            self.key_bytes += key.len() as u64;
            if self.key_bytes > MAX_KEY_BYTES {
                let cause = "the distinct keys take over 4 GiB; cut the trace with `head`";
                return Err(Fault::Fatal(cause.into()));
            }
            self.sizes.push(0);
            if id == 0 {
                self.first_position = self.position;
            }
            if self.first_undecoded.is_none() && key.contains(char::REPLACEMENT_CHARACTER) {
                self.first_undecoded = Some(self.position);
            }
        }
        Ok(id as u32)
    }

    /// Fails unless the limit allows `count` more requests.
    pub fn check_room(&self, count: u64) -> Result<(), Fault> {
        if count > (MAX_REQUESTS - self.requests.len()) as u64 {
            let limit = grouped(MAX_REQUESTS as u64);
            return Err(Fault::Fatal(format!(
                "a trace may have {limit} requests; cut it with `head`"
            )));
        }
        Ok(())
    }

    fn push(&mut self, request: Request) -> Result<(), Fault> {
        self.check_room(1)?;
        (self.requests.try_reserve(1))
            .map_err(|_| Fault::Fatal("out of memory; cut the trace with `head`".into()))?;
        self.requests.push(request);
        if request.weight != 0 && self.sizes[request.key as usize] == 0 {
            self.sizes[request.key as usize] = request.weight;
        }
        if self.requests.len().is_multiple_of(PROGRESS_STRIDE) {
            let count = grouped(self.requests.len() as u64);
            self.console.progress(format_args!("reading: {count} requests"));
        }
        Ok(())
    }

    pub fn finish(
        mut self,
        name: &str,
        format: Format,
        meaning: Meaning,
    ) -> Result<Workload, String> {
        self.report_omissions();
        if self.requests.is_empty() {
            return Err("no requests; no line reads a key".into());
        }
        let Meaning { mut description, is_weighted } = meaning;
        let is_weighted = is_weighted && !self.options.ignores_sizes();
        let key = excerpt(self.keys.iter().next().map_or("", |(_, key)| key));
        description += &format!(" ({} {}: key {key}", self.unit, self.first_position);
        let mut footprint = self.keys.len() as u64;
        if is_weighted {
            footprint = self.fill_in_sizes();
            description += &format!(", weight {}", self.requests[0].weight);
        } else {
            self.requests.iter_mut().for_each(|request| request.weight = 1);
        }
        description.push(')');
        let times = self.timeline.map(|timeline| timeline.finish(self.console)).transpose()?;
        Ok(Workload {
            name: name.to_owned(),
            reading: Some(Reading {
                format: format.to_string(),
                description,
                left_out: self.writes + self.keyless,
                malformed: self.malformed,
            }),
            requests: self.requests,
            times: times.unwrap_or_default(),
            distinct_keys: self.keys.len(),
            footprint,
            is_weighted,
        })
    }

    /// Gives a weight to each request that had none, and returns the weight of all keys.
    fn fill_in_sizes(&mut self) -> u64 {
        for request in self.requests.iter_mut().filter(|request| request.weight == 0) {
            request.weight = self.sizes[request.key as usize].max(1);
        }
        let unknown = self.sizes.iter().filter(|&&size| size == 0).count() as u64;
        if unknown > 0 {
            let count = grouped(unknown);
            self.console.note(&format!("keys that never have a size, and so weigh 1: {count}"));
        }
        self.sizes.iter().fold(unknown, |sum, &size| sum.saturating_add(size))
    }

    fn report_omissions(&self) {
        if let Some(first) = &self.first_malformed {
            let count = grouped(self.malformed);
            self.console.note(&format!("malformed lines skipped: {count}; the first is {first}"));
        }
        if self.writes > 0 {
            let count = grouped(self.writes);
            self.console.note(&format!(
                "lines left out because they are not reads: {count}; --all-operations counts writes too"
            ));
        }
        if self.keyless > 0 {
            let count = grouped(self.keyless);
            self.console.note(&format!("lines left out because they record no request: {count}"));
        }
        if let Some(line) = self.first_undecoded {
            self.console.note(&format!("line {line} is the first with damaged or non-UTF-8 text"));
        }
    }
}
