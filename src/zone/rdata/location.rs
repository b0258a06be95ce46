//! The LOC record (RFC 1876).

use super::fields::Fields;
use crate::zone::numbers::decimal;
use crate::zone::{Fault, fault};

/// The wire form counts altitude from 100 km below the reference spheroid.
const ALTITUDE_BASE: i64 = 10_000_000;
/// Size, horizontal precision and vertical precision, in centimetres.
const DEFAULT_SIZES: [i64; 3] = [100, 1_000_000, 1_000];

pub fn read(fields: &mut Fields<'_, '_>) -> Result<(), Fault> {
    let latitude = angle(fields, 90, *b"NS")?;
    let longitude = angle(fields, 180, *b"EW")?;
    let altitude = fields.value("an altitude in metres", |text| {
        let height = match text.strip_prefix(b"-") {
            Some(depth) => -centimetres(depth)?,
            None => centimetres(text)?,
        };
        u32::try_from(height + ALTITUDE_BASE).ok()
    })?;
    fields.out.push(0);
    for default in DEFAULT_SIZES {
        let size = fields.optional(|text| centimetres(text).filter(|&size| size <= 9_000_000_000));
        let size = size.unwrap_or(default);
        let exponent = size.checked_ilog10().unwrap_or(0);
        fields.out.push(((size / 10_i64.pow(exponent)) << 4) as u8 | exponent as u8);
    }
    fields.out.extend([latitude, longitude, altitude].into_iter().flat_map(u32::to_be_bytes));
    Ok(())
}

/// Thousandths of a second of arc, with 2^31 at the equator or the prime meridian.
fn angle(fields: &mut Fields<'_, '_>, limit: i64, sides: [u8; 2]) -> Result<u32, Fault> {
    let degrees: u8 = fields.value("a number of degrees", decimal)?;
    let minutes = fields.optional(|text| decimal::<u8>(text).filter(|&minutes| minutes < 60));
    let seconds = fields.optional(|text| fixed_point(text, 3).filter(|&seconds| seconds < 60_000));
    let minutes = i64::from(degrees) * 60 + i64::from(minutes.unwrap_or(0));
    let angle = minutes * 60_000 + seconds.unwrap_or(0);
    if angle > limit * 3_600_000 {
        return Err(fault!("an angle is over {limit} degrees"));
    }
    let [positive, negative] = sides.map(char::from);
    let sign = fields.value(&format!("{positive} or {negative}"), |text| {
        let side = sides.iter().position(|&side| text.eq_ignore_ascii_case(&[side]))?;
        Some([1, -1][side])
    })?;
    Ok(((1 << 31) + sign * angle) as u32)
}

fn centimetres(metres: &[u8]) -> Option<i64> {
    fixed_point(metres.strip_suffix(b"m").unwrap_or(metres), 2)
}

/// A decimal number times ten to the power of `places`.
fn fixed_point(text: &[u8], places: usize) -> Option<i64> {
    let text = str::from_utf8(text).ok().filter(|text| (1..16).contains(&text.len()))?;
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    decimal(format!("{whole}{fraction:0<places$}").as_bytes()).filter(|_| fraction.len() <= places)
}
