//! Timestamps, as nanoseconds from any fixed moment.

use chrono::{DateTime, NaiveDateTime};
use clap::ValueEnum;

use super::number::is_digits;
use crate::console::Console;
use crate::text::{excerpt, grouped};

/// Unix time in seconds from 2001 to 2096.
const EPOCH_SECONDS: std::ops::Range<f64> = 1e9..4e9;
const MAX_SPAN: i128 = 100 * 365 * 86_400 * TimeUnit::S.nanos();

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum TimeUnit {
    S,
    Ms,
    Us,
    Ns,
}

impl TimeUnit {
    pub const fn nanos(self) -> i128 {
        match self {
            Self::S => 1_000_000_000,
            Self::Ms => 1_000_000,
            Self::Us => 1_000,
            Self::Ns => 1,
        }
    }

    /// The unit that a name such as `time_ms` states.
    pub fn of_name(name: &str) -> Option<Self> {
        let stem = ["timestamp", "time", "ts"].iter().find_map(|stem| name.strip_prefix(stem));
        Self::from_str(stem?, true).ok()
    }

    /// The unit in which `number` is a Unix time of this century, if there is one.
    pub fn of_unix_time(number: f64) -> Option<Self> {
        (Self::value_variants().iter().copied())
            .find(|unit| EPOCH_SECONDS.contains(&(number * unit.nanos() as f64 / 1e9)))
    }
}

/// `unit` applies if `text` is a number.
pub fn parse_time(text: &str, unit: TimeUnit) -> Result<i128, String> {
    parse_decimal(text, unit).or_else(|| parse_date(text)).ok_or_else(|| {
        let text = excerpt(text);
        format!("the time {text} is neither a number nor a date such as 2024-03-01T12:00:00Z")
    })
}

/// Keeps every digit, which an `f64` would not for a Unix time in nanoseconds.
pub fn parse_decimal(text: &str, unit: TimeUnit) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    if !is_digits(whole) || !is_digits(fraction) {
        return None;
    }
    let fraction = &fraction[..fraction.len().min(9)];
    let part =
        fraction.parse::<i64>().ok()? * unit.nanos() as i64 / 10i64.pow(fraction.len() as u32);
    Some(i128::from(whole.parse::<u64>().ok()?) * unit.nanos() + i128::from(part))
}

fn parse_date(text: &str) -> Option<i128> {
    const ZONED: [&str; 3] =
        ["%d/%b/%Y:%H:%M:%S%.f %z", "%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%d %H:%M:%S%.f %#z"];
    const LOCAL: [&str; 7] = [
        "%d/%b/%Y:%H:%M:%S%.f",
        "%d/%b/%Y %H:%M:%S%.f",
        "%Y/%m/%d %H:%M:%S%.f",
        "%Y-%m-%dT%H:%M:%S%.f",
        "%Y-%m-%d %H:%M:%S%.f",
        "%Y-%m-%d %H:%M:%S,%3f",
        "%Y-%m-%d %H:%M:%S%.f UTC",
    ];

    let zoned = || ZONED.iter().find_map(|form| DateTime::parse_from_str(text, form).ok());
    let local = || LOCAL.iter().find_map(|form| NaiveDateTime::parse_from_str(text, form).ok());
    let date = (DateTime::parse_from_rfc3339(text).ok().or_else(zoned))
        .map(|date| date.to_utc())
        .or_else(|| local().map(|date| date.and_utc()))?;
    date.timestamp_nanos_opt().map(i128::from)
}

/// Whether `text` begins with a date or a time of day, in a form that can be parsed or not.
pub fn looks_like_date(text: &str) -> bool {
    let text = text.trim_start_matches('[').as_bytes();
    ["0000-00-00", "0000/00/00", "00:00:00", "00/00/0000", "00.00.0000", "00/aaa/0000"].iter().any(
        |shape| {
            text.len() >= shape.len()
                && shape.bytes().zip(text).all(|(expected, &byte)| match expected {
                    b'0' => byte.is_ascii_digit(),
                    b'a' => byte.is_ascii_alphabetic(),
                    _ => byte == expected,
                })
        },
    )
}

/// The time of each request since the first. A time that is out of order counts as the latest
/// so far, because a server logs a request when it ends and may stamp it with when it began.
#[derive(Default)]
pub struct Timeline {
    origin: Option<i128>,
    times: Vec<u64>,
    out_of_order: u64,
}

impl Timeline {
    pub fn push(&mut self, time: i128) -> Result<(), String> {
        let since_origin = time - *self.origin.get_or_insert(time);
        if since_origin.abs() > MAX_SPAN {
            return Err("the time is over 100 years from the first; check --time-unit".into());
        }
        let latest = self.times.last().map_or(0, |&latest| i128::from(latest));
        self.out_of_order += u64::from(since_origin < latest);
        self.times.push(since_origin.max(latest) as u64);
        Ok(())
    }

    pub fn finish(self, console: &Console) -> Result<Vec<u64>, String> {
        let count = grouped(self.out_of_order);
        if self.out_of_order * 2 > self.times.len() as u64 {
            return Err(format!(
                "most times ({count}) are out of order; sort the trace by time, oldest first"
            ));
        }
        if self.out_of_order > 0 {
            console.note(&format!(
                "times that are out of order, and count as the latest before them: {count}"
            ));
        }
        Ok(self.times)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_moment_is_the_same_time() {
        for text in [
            "1709294400.5",
            "2024-03-01T12:00:00.5Z",
            "2024-03-01T13:00:00.500+0100",
            "2024-03-01 12:00:00.5+00",
            "2024-03-01 12:00:00,500",
            "2024-03-01 12:00:00.5",
            "01/Mar/2024:05:00:00.5 -0700",
        ] {
            assert_eq!(parse_time(text, TimeUnit::S), Ok(1_709_294_400_500_000_000), "{text}");
        }
    }

    #[test]
    fn a_date_that_could_be_two_days_is_refused() {
        assert!(parse_time("01/02/2024 12:00:00", TimeUnit::S).is_err());
    }
}
