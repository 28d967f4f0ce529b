//! Numbers as logs and spreadsheets write them.

use std::sync::LazyLock;

use regex::Regex;

use crate::text::excerpt;

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Takes in signs, fractions and digit groups, so that `-3` or `1,5` is refused as a weight
/// rather than absorbed into the key.
pub fn is_number(text: &str) -> bool {
    const NUMBER: &str =
        "^[-+\u{2212}]?[0-9]+([,'\u{2019}_ \u{a0}\u{202f}][0-9]+)*([.][0-9]+)?([eE][-+]?[0-9]+)?$";
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| Regex::new(NUMBER).expect("it is valid"));
    is_digits(text) || PATTERN.is_match(text)
}

pub fn parse_weight(text: &str) -> Result<u64, String> {
    // Spreadsheets write 5 as 5.0 or 5.00. Three zeros could be thousands, and are refused.
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|zeros| text.strip_suffix(zeros));
    let whole = whole.unwrap_or(text).trim();
    let is_plain = is_digits(whole) || (is_number(whole) && whole.to_lowercase().contains("e+"));
    let fault = match parse_size::parse_size(whole) {
        Ok(weight) if is_plain => return Ok(weight),
        Err(parse_size::Error::PosOverflow) => "is 2^64 or more",
        _ if !is_number(text) => "is not a number",
        _ if text.starts_with(['-', '\u{2212}']) => "is negative",
        _ => "is not a whole number in plain digits",
    };
    Err(format!("the weight {} {fault}", excerpt(text)))
}
