//! Capacities as people type them: `5000`, `1.5M`, `64MiB`, `10%`.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Capacity {
    Weight(u64),
    /// A share of the weight of all distinct keys. Finite, and not negative.
    Percent(f64),
}

impl Capacity {
    /// Parses capacities separated by commas.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        text.split(',').map(str::trim).map(Self::parse).collect()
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
        parse_amount(text).map(Self::Weight)
    }

    /// The weight that this stands for, when all distinct keys together weigh `footprint`.
    pub fn resolve(self, footprint: u64) -> u64 {
        match self {
            Self::Weight(weight) => weight,
            Self::Percent(percent) => {
                let weight = (footprint as f64 * percent / 100.0) as u64;
                weight.max(u64::from(percent > 0.0))
            }
        }
    }
}

/// Parses a whole amount, with an optional decimal or binary unit.
pub fn parse_amount(text: &str) -> Result<u64, String> {
    const EXPECTED: &str = "expected a whole number such as 5000, 20k, 1.5M or 64MiB";

    let text = text.trim().replace('_', "").to_ascii_lowercase();
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit: u128 = match &text[number.len()..] {
        "" => 1,
        "k" | "kb" => 1_000,
        "m" | "mb" => 1_000_000,
        "g" | "gb" => 1_000_000_000,
        "t" | "tb" => 1_000_000_000_000,
        "kib" => 1 << 10,
        "mib" => 1 << 20,
        "gib" => 1 << 30,
        "tib" => 1 << 40,
        _ => return Err(EXPECTED.into()),
    };
    let number = number.trim_end();
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}");
    // Without a unit, "10.000" is ten to some and ten thousand to others.
    let is_ambiguous = unit == 1 && !fraction.is_empty();
    if digits.is_empty() || !digits.bytes().all(|b| b.is_ascii_digit()) || is_ambiguous {
        return Err(EXPECTED.into());
    }
    let amount = || {
        let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        u64::try_from(digits.parse::<u128>().ok()?.checked_mul(unit)? / scale).ok()
    };
    amount().ok_or_else(|| format!("the most is {}", u64::MAX))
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
            ["", "-1", "k", "10.000", "10,000", "1,,2", "1e6", "99999999T", "nan%", "-5%", "５"]
        {
            assert!(Capacity::parse_list(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_rounds_down_but_not_to_nothing() {
        assert_eq!(Capacity::Percent(10.0).resolve(2_529), 252);
        assert_eq!(Capacity::Percent(1.0).resolve(3), 1);
        assert_eq!(Capacity::Percent(0.0).resolve(3), 0);
    }
}
