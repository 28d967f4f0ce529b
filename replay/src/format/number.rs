//! Numbers as logs and spreadsheets write them.

use crate::text::excerpt;

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Takes in signs, fractions and digit groups, so that `-3` or `1,5` is refused as a weight
/// rather than absorbed into the key.
pub fn is_number(text: &str) -> bool {
    let text = text.trim();
    if is_digits(text) {
        return true;
    }
    let is_numeral = |c: char| c.is_numeric() || "+-\u{2212}.,'\u{2019}_eE".contains(c);
    if text.starts_with(',') || !text.chars().all(|c| is_numeral(c) || c.is_whitespace()) {
        return false;
    }
    let plain: String = (text.chars())
        .filter(|&c| !",'\u{2019}_".contains(c) && !c.is_whitespace())
        .map(|c| match c {
            '\u{2212}' => '-',
            _ if c.is_numeric() => '0',
            _ => c,
        })
        .collect();
    plain.parse::<f64>().is_ok()
}

pub fn parse_weight(text: &str) -> Result<u64, String> {
    if let Ok(weight) = text.parse() {
        return Ok(weight);
    }
    let text = text.trim();
    // Spreadsheets write 5 as 5.0 or 5.00. Three zeros could be thousands, and are refused.
    let whole = ([".0", ".00", ",0", ",00"].iter())
        .find_map(|zeros| text.strip_suffix(zeros))
        .unwrap_or(text);
    if let Some(weight) = parse_scientific(text) {
        return Ok(weight);
    }
    whole.parse().map_err(|error: std::num::ParseIntError| {
        let fault = match error.kind() {
            std::num::IntErrorKind::PosOverflow => "is 2^64 or more",
            _ if !is_number(text) => "is not a number",
            _ if text.starts_with(['-', '\u{2212}']) => "is negative",
            _ => "is not a whole number in plain digits",
        };
        format!("the weight {} {fault}", excerpt(text))
    })
}

/// A whole number as spreadsheets abbreviate it, such as `1.5E+06`, if an `f64` holds it exactly.
fn parse_scientific(text: &str) -> Option<u64> {
    const EXACT: std::ops::Range<f64> = 0.0..(1u64 << f64::MANTISSA_DIGITS) as f64;
    if !text.contains("E+") && !text.contains("e+") {
        return None;
    }
    let number = text.parse::<f64>().ok()?;
    (EXACT.contains(&number) && number.fract() == 0.0).then_some(number as u64)
}
