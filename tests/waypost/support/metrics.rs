//! Reads Prometheus's text format.

pub struct Metrics(pub String);

impl Metrics {
    /// The sum of the series that have all these labels; 0 if there is none.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let value = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let (found, pairs) = series.split_once('{').unwrap_or((series, ""));
            let has = |(label, value): &(&str, &str)| {
                pairs.split([',', '}']).any(|pair| pair == format!("{label}=\"{value}\""))
            };
            (found == name && labels.iter().all(has)).then(|| value.parse::<f64>().unwrap())
        };
        self.0.lines().filter_map(value).sum()
    }
}
