//! Numbers as zone files write them.

/// Digits alone: `str::parse` would also take a sign.
pub fn decimal<N: std::str::FromStr>(text: &[u8]) -> Option<N> {
    parsed(text).filter(|_| text.iter().all(u8::is_ascii_digit))
}

/// Seconds, or numbers with units such as `1h30m`.
pub fn period(text: &[u8]) -> Option<u32> {
    if text.iter().all(u8::is_ascii_digit) {
        return decimal(text);
    }
    text.split_inclusive(u8::is_ascii_alphabetic).try_fold(0_u32, |total, part| {
        let (unit, count) = part.split_last()?;
        let seconds = match unit.to_ascii_lowercase() {
            b's' => 1,
            b'm' => 60,
            b'h' => 3600,
            b'd' => 86_400,
            b'w' => 604_800,
            _ => return None,
        };
        total.checked_add(decimal::<u32>(count)?.checked_mul(seconds)?)
    })
}

pub fn parsed<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}
