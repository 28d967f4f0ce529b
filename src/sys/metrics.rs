//! Counters and gauges of the `metrics` crate, for things that live as long as the process.
//!
//! A handle stops working if the exporter is installed after it was made, or forgets it for being idle. So each change looks
//! its metric up again. It also goes to the recorder of the thread that made the metric, if that was another, as in a test.

use std::collections::HashMap;
use std::sync::Mutex;

use metrics::{Key, Label, Level, Metadata, Recorder, with_recorder};

use super::memory::ProcessLocal;
use super::sync::lock;

static METADATA: Metadata<'static> = Metadata::new("secondhand", Level::INFO, Some("secondhand"));

/// What the gauges of each name and labels add up to, in each recorder, and how many there are.
static TOTALS: ProcessLocal<Mutex<Totals>> = ProcessLocal::new();

type Totals = HashMap<(RecorderId, Key), Total>;

#[derive(Default)]
struct Total {
    level: f64,
    gauges: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RecorderId(usize);

impl RecorderId {
    fn of(recorder: &dyn Recorder) -> Self {
        Self(std::ptr::from_ref(recorder).addr())
    }
}

/// The key of one cache's metric.
pub(crate) fn key(name: &'static str, cache: &str, cause: Option<&'static str>) -> Key {
    let labels = [Label::new("cache", cache.to_owned())].into_iter();
    Key::from_parts(
        name,
        Vec::from_iter(labels.chain(cause.map(|cause| Label::new("cause", cause)))),
    )
}

pub(crate) struct Counter {
    key: Key,
    first: (RecorderId, metrics::Counter),
}

impl Counter {
    pub(crate) fn new(key: Key) -> Self {
        let first = with_recorder(|recorder| {
            (RecorderId::of(recorder), recorder.register_counter(&key, &METADATA))
        });
        Self { key, first }
    }

    pub(crate) fn add(&self, amount: u64) {
        with_recorder(|recorder| {
            recorder.register_counter(&self.key, &METADATA).increment(amount);
            if RecorderId::of(recorder) != self.first.0 {
                self.first.1.increment(amount);
            }
        });
    }
}

/// One part of a gauge. Those with the same key add up.
pub(crate) struct Gauge {
    key: Key,
    first: (RecorderId, metrics::Gauge),
    level: f64,
    /// What it has added to its total in each recorder.
    parts: Vec<(RecorderId, f64)>,
}

impl Gauge {
    pub(crate) fn new(key: Key) -> Self {
        let first = with_recorder(|recorder| {
            (RecorderId::of(recorder), recorder.register_gauge(&key, &METADATA))
        });
        Self { key, first, level: 0.0, parts: Vec::new() }
    }

    #[cfg(feature = "http")]
    pub(crate) fn add(&mut self, change: f64) {
        self.set(self.level + change);
    }

    pub(crate) fn set(&mut self, level: f64) {
        let change = level - std::mem::replace(&mut self.level, level);
        with_recorder(|recorder| {
            let gauge = recorder.register_gauge(&self.key, &METADATA);
            // The lock keeps the totals in order.
            let mut totals = lock(TOTALS.get_or_init(Mutex::default));
            gauge.set(self.update_total(&mut totals, RecorderId::of(recorder)));
            if RecorderId::of(recorder) != self.first.0 {
                self.update_total(&mut totals, self.first.0);
                self.first.1.increment(change);
            }
        });
    }

    #[allow(clippy::mutable_key_type, reason = "a key only caches its labels")]
    fn update_total(&mut self, totals: &mut Totals, recorder: RecorderId) -> f64 {
        let total = totals.entry((recorder, self.key.clone())).or_default();
        let place =
            self.parts.iter().position(|(other, _)| *other == recorder).unwrap_or_else(|| {
                total.gauges += 1;
                self.parts.push((recorder, 0.0));
                self.parts.len() - 1
            });
        total.level += self.level - std::mem::replace(&mut self.parts[place].1, self.level);
        total.level
    }
}

impl Drop for Gauge {
    fn drop(&mut self) {
        let mut totals = lock(TOTALS.get_or_init(Mutex::default));
        for (recorder, part) in self.parts.drain(..) {
            let name = (recorder, self.key.clone());
            let Some(total) = totals.get_mut(&name) else { continue };
            total.level -= part;
            total.gauges -= 1;
            if total.gauges == 0 {
                totals.remove(&name);
            }
        }
    }
}
