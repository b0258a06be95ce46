//! How much of a service its own edges keep, while another CDN takes the rest.
//!
//! What goes elsewhere is not seen again, so demand is worked out from the edges' load and the share that
//! was kept when that load came about.

use crate::placement::load::weight;

/// Edges are filled nearly to the brim, since the other CDN is paid for what it takes.
const TARGET: f64 = 0.97;
/// With nothing kept, there would be no load to measure.
const LEAST: f64 = 0.01;

#[derive(Clone, Copy)]
pub struct Valve {
    kept_lately: f64,
}

impl Valve {
    pub const OPEN: Self = Self { kept_lately: 1.0 };

    /// Returns the share to keep. `load` follows that share with a delay of about `lag` seconds.
    pub fn turn(&mut self, load: f64, lag: f64, seconds: f64) -> f64 {
        let kept = (self.kept_lately * TARGET / load).clamp(LEAST, 1.0);
        self.kept_lately += (kept - self.kept_lately) * weight(seconds, lag);
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_excess_goes_and_it_comes_back_even_if_the_lag_is_misjudged() {
        for real_lag in [1.0, 5.0, 10.0] {
            let (mut valve, mut load, mut kept) = (Valve::OPEN, 0.0, 1.0);
            for (demand, expected) in [(0.9, 1.0), (2.0, 0.485), (10.0, 0.097), (0.5, 1.0)] {
                for _ in 0..1200 {
                    load += (demand * kept - load) * weight(0.1, real_lag);
                    kept = valve.turn(load, 5.0, 0.1);
                }
                assert!((kept - expected).abs() < 0.005, "{kept} of {demand}, with {real_lag}");
            }
        }
    }
}
