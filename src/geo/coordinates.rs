//! Places on the globe.

/// A point on the unit sphere, so that comparing distances takes no trigonometry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coordinates([f64; 3]);

impl Coordinates {
    /// In degrees. `None` if either is out of range.
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        let (north, east) = (latitude.to_radians(), longitude.to_radians());
        let point = [north.cos() * east.cos(), north.cos() * east.sin(), north.sin()];
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self(point))
    }

    /// The first of the nearest, along a great circle.
    pub fn nearest<R: Copy>(self, candidates: &[(Self, R)]) -> Option<R> {
        let chord =
            |other: &Self| self.0.iter().zip(other.0).map(|(a, b)| (a - b).powi(2)).sum::<f64>();
        candidates.iter().min_by(|(a, _), (b, _)| chord(a).total_cmp(&chord(b))).map(|(_, it)| *it)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_may_lie_across_the_date_line() {
        let at = |north, east| Coordinates::new(north, east).unwrap();
        let regions = [
            (at(50.1, 8.7), "Frankfurt"),
            (at(37.8, -122.4), "San Francisco"),
            (at(-33.9, 151.2), "Sydney"),
        ];
        assert_eq!(at(-13.8, -171.8).nearest(&regions), Some("Sydney"));
        assert_eq!(Coordinates::new(91.0, 0.0), None);
    }
}
