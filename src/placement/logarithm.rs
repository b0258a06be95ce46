//! A logarithm in integers, because the last digit of `f64::ln` differs between platforms.

/// `-log2(draw / 2^32)`, with 32 bits after the point. A draw of 0 counts as 1.
///
/// It joins 257 points of the curve with straight lines, so it never falls below the true value
/// and falls with every step that `draw` takes from 1.
#[inline]
pub fn negative_log2(draw: u32) -> u64 {
    let draw = draw.max(1);
    let zeros = draw.leading_zeros();
    let fraction = (draw << zeros) & 0x7FFF_FFFF;
    let (segment, along) = ((fraction >> 23) as usize, u64::from(fraction & 0x7F_FFFF));
    let (from, to) = (POINTS[segment], POINTS[segment + 1]);
    (u64::from(zeros + 1) << 32) - (from + (((to - from) * along) >> 23))
}

/// `log2(1 + i / 256)`, rounded down to 32 bits after the point.
static POINTS: [u64; 257] = {
    let mut points = [1 << 32; 257];
    let mut i = 0;
    while i < 256 {
        // Squaring doubles a logarithm, which brings its next bit before the point.
        let mut value = (256 + i as u128) << 54;
        let (mut log, mut bits) = (0, 0);
        while bits < 32 {
            value = (value * value) >> 62;
            let bit = value >> 63;
            value >>= bit;
            log = (log << 1) | bit as u64;
            bits += 1;
        }
        points[i] = log;
        i += 1;
    }
    points
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbouring_draws_never_tie() {
        // The curve is flattest at the top, and each line there is tried at both ends and within.
        let joints = (256..512).map(|line: u32| line << 23);
        for draw in
            joints.flat_map(|joint| joint - 100..joint + 100).chain(!5000..!0).chain(1..5000)
        {
            assert!(negative_log2(draw + 1) < negative_log2(draw), "{draw}");
        }
    }

    #[test]
    fn it_lies_just_above_the_true_curve_and_never_rises() {
        let mut last = u64::MAX;
        for draw in (1..5000).chain((5000..u32::MAX - 5000).step_by(40_009)).chain(!5000..=!0) {
            let ours = negative_log2(draw);
            let error = ours as f64 / 2f64.powi(32) - (32.0 - f64::from(draw).log2());
            assert!((-1e-12..3e-6).contains(&error), "{draw}: {error}");
            assert!(ours <= last, "{draw}");
            last = ours;
        }
    }
}
