//! Capacities as people type them: `5000`, `1.5M`, `64MiB`, `10%`, `1k..1M`.

use std::str::FromStr;

/// How many capacities a range stands for.
const RANGE_STEPS: u32 = 10;

/// Capacities and ranges of them, separated by commas.
#[derive(Clone, Debug)]
pub struct CapacityList(Vec<Item>);

#[derive(Clone, Copy, Debug)]
enum Item {
    One(Capacity),
    Range(Capacity, Capacity),
}

impl FromStr for CapacityList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |text: &str| Capacity::parse(text.trim());
        let item = |text: &str| match text.split_once("..") {
            Some((from, to)) => Ok(Item::Range(parse(from)?, parse(to)?)),
            None => parse(text).map(Item::One),
        };
        text.split(',').map(item).collect::<Result<_, _>>().map(Self)
    }
}

impl CapacityList {
    /// The capacities that were typed, without those inside ranges.
    pub fn ends(&self) -> impl Iterator<Item = Capacity> {
        self.0.iter().flat_map(|&item| match item {
            Item::One(capacity) => vec![capacity],
            Item::Range(from, to) => vec![from, to],
        })
    }

    /// The weights that this stands for, when all distinct keys together weigh `footprint`.
    pub fn resolve(&self, footprint: u64) -> impl Iterator<Item = u64> {
        self.0.iter().flat_map(move |&item| match item {
            Item::One(capacity) => vec![capacity.resolve(footprint)],
            Item::Range(from, to) => geometric(from.resolve(footprint), to.resolve(footprint)),
        })
    }
}

fn geometric(from: u64, to: u64) -> Vec<u64> {
    let (low, high) = (from.min(to), from.max(to));
    let start = low.max(1) as f64;
    let between = (1..RANGE_STEPS - 1).map(|step| {
        let factor = (high as f64 / start).powf(f64::from(step) / f64::from(RANGE_STEPS - 1));
        ((start * factor).round() as u64).clamp(low, high)
    });
    let mut steps: Vec<_> = [low].into_iter().chain(between).chain([high]).collect();
    steps.dedup();
    steps
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Capacity {
    Weight(u64),
    /// A weight that was typed with a unit of bytes.
    Bytes(u64),
    /// A share of the weight of all distinct keys. Finite, and not negative.
    Percent(f64),
}

impl Capacity {
    pub fn is_in_bytes(self) -> bool {
        matches!(self, Self::Bytes(_))
    }

    fn parse(text: &str) -> Result<Self, String> {
        if let Some(percent) = text.strip_suffix('%') {
            return match percent.trim().parse::<f64>() {
                Ok(percent) if percent.is_finite() && percent >= 0.0 => Ok(Self::Percent(percent)),
                _ => Err("expected a share such as 10% or 0.5%".into()),
            };
        }
        // The tail of "10,000" would otherwise pass for a second capacity, 0.
        if text.len() == 3 && text.starts_with('0') && text.bytes().all(|b| b.is_ascii_digit()) {
            return Err("commas separate capacities; write thousands as 10000 or 10k".into());
        }
        parse_amount(text).map(if text.ends_with(['b', 'B']) { Self::Bytes } else { Self::Weight })
    }

    fn resolve(self, footprint: u64) -> u64 {
        match self {
            Self::Weight(weight) | Self::Bytes(weight) => weight,
            Self::Percent(percent) => {
                let weight = (footprint as f64 * percent / 100.0) as u64;
                weight.max(u64::from(percent > 0.0))
            }
        }
    }
}

/// Parses a whole amount, with an optional decimal or binary unit.
pub fn parse_amount(text: &str) -> Result<u64, String> {
    // Without a unit, "10.000" is ten to some and ten thousand to others.
    let is_ambiguous = text.contains('.') && !text.contains(char::is_alphabetic);
    match parse_size::parse_size(text) {
        Ok(amount) if !is_ambiguous => Ok(amount),
        Err(parse_size::Error::PosOverflow) => Err(format!("the most is {}", u64::MAX)),
        _ => Err("expected a whole number such as 5000, 20k, 1.5M or 64MiB".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_multiply_exactly() {
        for (text, amount) in [
            ("0", 0),
            ("1_000", 1_000),
            ("20k", 20_000),
            ("1.5M", 1_500_000),
            ("64 MiB", 64 << 20),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse_amount(text), Ok(amount), "{text}");
        }
    }

    #[test]
    fn doubtful_capacities_are_refused() {
        for text in
            ["", "-1", "k", "10.000", "10,000", "1,,2", "99999999T", "nan%", "1..", "-5%", "５"]
        {
            assert!(text.parse::<CapacityList>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_range_grows_by_a_fixed_factor_without_repeats() {
        let resolve =
            |text: &str| text.parse::<CapacityList>().unwrap().resolve(512).collect::<Vec<_>>();
        assert_eq!(resolve("1..100%"), [1, 2, 4, 8, 16, 32, 64, 128, 256, 512]);
        assert_eq!(resolve("7,3..0"), [7, 0, 1, 2, 3]);
    }

    #[test]
    fn a_share_rounds_down_but_not_to_nothing() {
        assert_eq!(Capacity::Percent(10.0).resolve(2_529), 252);
        assert_eq!(Capacity::Percent(1.0).resolve(3), 1);
        assert_eq!(Capacity::Percent(0.0).resolve(3), 0);
    }
}
