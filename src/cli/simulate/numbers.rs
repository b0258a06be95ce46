//! Numbers on the command line.

use std::ops::RangeInclusive;

pub fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

/// `2000`, `2k` or `2e3`.
pub fn count(text: &str) -> Result<u64, &'static str> {
    let text =
        text.trim().to_ascii_lowercase().replace('_', "").replace('k', "e3").replace('m', "e6");
    let count = text.parse::<f64>().ok().filter(|n| (1.0..=1e15).contains(n) && n.fract() == 0.0);
    count.map(|count| count as u64).ok_or("give a whole number above 0, such as 5000, 5k or 2M")
}
