//! Summaries of samples. Each gives NaN when there are none.

/// The middle value, or the mean of the two middle ones.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        len => values[(len - 1) / 2].midpoint(values[len / 2]),
    }
}

/// The arithmetic mean.
pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let values: Vec<f64> = values.into_iter().collect();
    values.iter().sum::<f64>() / values.len() as f64
}

/// The least and the greatest value.
pub fn range(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    (values.into_iter()).fold((f64::NAN, f64::NAN), |(least, greatest), value| {
        (least.min(value), greatest.max(value))
    })
}

/// The least of the `sorted` values that `per_million` of them do not exceed.
pub fn quantile(sorted: &[u64], per_million: u64) -> f64 {
    let rank = (sorted.len() as u64 * per_million).div_ceil(1_000_000).max(1);
    (sorted.get(rank as usize - 1)).map_or(f64::NAN, |&value| value as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_median_ignores_order_and_outliers() {
        assert_eq!(median([f64::INFINITY, 1.0, 2.0]), 2.0);
        assert_eq!(median([4.0, 1.0, 2.0, 90.0]), 3.0);
    }

    #[test]
    fn a_quantile_is_taken_by_nearest_rank() {
        let values: Vec<u64> = (1..=2_000).collect();
        assert_eq!(quantile(&values, 999_000), 1_998.0);
        assert_eq!(quantile(&values, 1_000_000), 2_000.0);
        assert!(quantile(&[], 500_000).is_nan());
    }
}
