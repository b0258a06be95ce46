//! The ranges and templates of `$GENERATE`.

use crate::zone::builder::MAX_RECORDS;
use crate::zone::lexer::shown;
use crate::zone::numbers::decimal;
use crate::zone::{Fault, fault};

/// Reads `start-stop` or `start-stop/step`.
pub fn range(text: &[u8]) -> Result<impl Iterator<Item = u32> + use<>, Fault> {
    let parts = || {
        let text = str::from_utf8(text).ok()?;
        let (span, step) = text.split_once('/').unwrap_or((text, "1"));
        let (start, stop) = span.split_once('-')?;
        let [start, stop, step] = [start, stop, step].map(|part| decimal::<u32>(part.as_bytes()));
        Some((start?, stop?, step?)).filter(|&(start, stop, step)| start <= stop && step > 0)
    };
    let (start, stop, step) = parts()
        .ok_or_else(|| fault!("`{}` is not a range; write `1-20` or `0-254/2`", shown(text)))?;
    if ((stop - start) / step) as usize >= MAX_RECORDS {
        return Err(fault!("`{}` makes over {MAX_RECORDS} records; narrow it", shown(text)));
    }
    Ok((start..=stop).step_by(step as usize))
}

/// Appends `template` with `value` in place of each `$` and `${offset,width,base}`.
pub fn expand(template: &[u8], value: u32, out: &mut Vec<u8>) -> Result<(), Fault> {
    let bad = || {
        fault!(
            "`{}` has a bad `${{offset,width,base}}`; the base is one of d, o, x, X, n and N, and \
             the value may not fall below zero",
            shown(template)
        )
    };
    let mut rest = template;
    loop {
        rest = match rest {
            [] => return Ok(()),
            [b'\\', byte, rest @ ..] => {
                out.extend([b'\\', *byte]);
                rest
            }
            [b'$', b'$', rest @ ..] => {
                out.push(b'$');
                rest
            }
            [b'$', b'{', rest @ ..] => {
                let end = rest.iter().position(|&byte| byte == b'}').ok_or_else(bad)?;
                out.extend(modified(&rest[..end], value).ok_or_else(bad)?.bytes());
                &rest[end + 1..]
            }
            [b'$', rest @ ..] => {
                out.extend(value.to_string().bytes());
                rest
            }
            [byte, rest @ ..] => {
                out.push(*byte);
                rest
            }
        };
    }
}

fn modified(modifier: &[u8], value: u32) -> Option<String> {
    let mut parts = str::from_utf8(modifier).ok()?.splitn(3, ',');
    let value = value.checked_add_signed(parts.next()?.parse().ok()?)?;
    let width = usize::from(parts.next().unwrap_or("0").parse::<u8>().ok()?);
    Some(match parts.next().unwrap_or("d") {
        "d" => format!("{value:0width$}"),
        "o" => format!("{value:0width$o}"),
        "x" => format!("{value:0width$x}"),
        "X" => format!("{value:0width$X}"),
        "n" => nibbles(value, width),
        "N" => nibbles(value, width).to_ascii_uppercase(),
        _ => return None,
    })
}

/// A label for each hex digit, lowest first. The width counts the dots.
fn nibbles(value: u32, width: usize) -> String {
    let digits = format!("{value:x}");
    let padded = digits.chars().rev().chain(std::iter::repeat('0'));
    padded.flat_map(|digit| [digit, '.']).take(width.max(2 * digits.len() - 1)).collect()
}
