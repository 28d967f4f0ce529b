//! HTTP dates, read as tolerantly as RFC 9110, 5.6.7 and RFC 9111, 4.2 advise.
//!
//! `httpdate` reads each of the three formats, but only in the right case, with the right weekday, and with a fixed
//! century for two-digit years. So a date is first rewritten in the preferred format.

use std::time::{Duration, SystemTime};

use http::header::{HeaderMap, HeaderName};

use super::syntax::{number, single};

const WEEKDAYS: [&str; 7] =
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const LONGEST_DATE: usize = "Wednesday, 09-Nov-94 08:49:37 GMT".len();
const SECONDS_PER_YEAR: u64 = 31_556_952;

pub(in crate::http) fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    let since_epoch = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    parse(single(headers, name)?, || 1970 + since_epoch().as_secs() / SECONDS_PER_YEAR)
}

fn parse(text: &[u8], this_year: impl FnOnce() -> u64) -> Option<SystemTime> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() <= LONGEST_DATE)?;
    let digits = |text: &str, len| number(text.as_bytes()).filter(|_| text.len() == len);
    let is_gmt = |zone: &str| zone.eq_ignore_ascii_case("GMT");
    let (weekday, day, month, year, time) = match Vec::from_iter(text.split(' '))[..] {
        [weekday, day, month, year, time, zone] if is_gmt(zone) => {
            (weekday.strip_suffix(',')?, digits(day, 2)?, month, digits(year, 4)?, time)
        }
        [weekday, date, time, zone] if is_gmt(zone) => {
            let [day, month, year] = Vec::from_iter(date.split('-'))[..] else { return None };
            // It is the latest such year that is at most 50 years ahead.
            let latest = this_year() + 50;
            let year = latest - (latest - digits(year, 2)?) % 100;
            (weekday.strip_suffix(',')?, digits(day, 2)?, month, year, time)
        }
        [weekday, month, day, time, year] => {
            (weekday, digits(day, 2)?, month, digits(year, 4)?, time)
        }
        [weekday, month, "", day, time, year] => {
            (weekday, digits(day, 1)?, month, digits(year, 4)?, time)
        }
        _ => return None,
    };
    let is_weekday =
        |name: &&str| name.eq_ignore_ascii_case(weekday) || name[..3].eq_ignore_ascii_case(weekday);
    WEEKDAYS.into_iter().find(is_weekday)?;
    let month = MONTHS.into_iter().find(|name| name.eq_ignore_ascii_case(month))?;
    if year < 1970 {
        return Some(SystemTime::UNIX_EPOCH);
    }
    let before_leap = time.strip_suffix(":60").map(|minute| format!("{minute}:59"));
    let time = before_leap.as_deref().unwrap_or(time);
    let leap = Duration::from_secs(before_leap.is_some().into());
    let with_weekday = |name: &str| format!("{}, {day:02} {month} {year} {time} GMT", &name[..3]);
    let moment = WEEKDAYS
        .into_iter()
        .find_map(|name| httpdate::parse_http_date(&with_weekday(name)).ok())?;
    moment.checked_add(leap)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(text: &str) -> Option<u64> {
        Some(
            parse(text.as_bytes(), || 2026)?
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap()
                .as_secs(),
        )
    }

    #[test]
    fn each_format_is_read_in_any_case_and_with_any_weekday() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "SUN, 06 nov 1994 08:49:37 gMT",
            "Mon, 06 Nov 1994 08:49:37 GMT",
            "sunday, 06-NOV-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
        ] {
            assert_eq!(seconds(text), Some(784_111_777), "{text}");
        }
        assert_eq!(
            seconds("Sat, 31 Dec 2016 23:59:60 GMT"),
            seconds("Sun, 01 Jan 2017 00:00:00 GMT")
        );
        assert_eq!(seconds("Mon, 01 Jan 1900 00:00:00 GMT"), Some(0));
    }

    #[test]
    fn a_two_digit_year_is_at_most_fifty_years_ahead() {
        assert_eq!(
            seconds("Monday, 01-Jan-76 00:00:00 GMT"),
            seconds("Mon, 01 Jan 2076 00:00:00 GMT")
        );
        assert_eq!(
            seconds("Monday, 01-Jan-77 00:00:00 GMT"),
            seconds("Mon, 01 Jan 1977 00:00:00 GMT")
        );
    }

    #[test]
    fn another_zone_or_shape_is_no_date() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Sun, 31 Nov 1994 08:49:37 GMT",
            "Sun, 06 Nov 94 08:49:37 GMT",
            "Sun 06 Nov 1994 08:49:37 GMT",
            "Sun, 06 Nov 1994 8:49:37 GMT",
            "0",
        ] {
            assert_eq!(seconds(text), None, "{text}");
        }
    }
}
