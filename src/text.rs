//! Text as people save and type it: with a byte-order mark, in UTF-16, with any line ending, or
//! with characters that a URL cannot hold.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Reads a file of at most `limit` bytes as UTF-8 with `\n` line endings.
pub fn read(path: &Path, limit: u64) -> Result<String, Error> {
    utf8(read_bytes(path, limit)?)
}

/// Like [`read`], for formats in which bytes that are not UTF-8 are data.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>, Error> {
    normalize(bounded(File::open(path)?, limit)?)
}

/// Like [`read`], from a stream such as standard input.
pub fn read_from(source: impl Read, limit: u64) -> Result<String, Error> {
    utf8(normalize(bounded(source, limit)?)?)
}

/// Drops a byte-order mark, turns UTF-16 into UTF-8, and ends every line with `\n` alone.
pub fn normalize(bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
    let mut bytes = match bytes.as_slice() {
        [0xEF, 0xBB, 0xBF, rest @ ..] => rest.to_vec(),
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => return Err(Error::Utf32),
        [0xFF, 0xFE, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        // No text format here holds NUL, so one beside the first character gives UTF-16 away.
        [1..=0xFF, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0, 1..=0xFF, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    if bytes.contains(&b'\r') {
        let mut after_return = false;
        bytes.retain_mut(|byte| {
            let keep = !(after_return && *byte == b'\n');
            after_return = *byte == b'\r';
            if after_return {
                *byte = b'\n';
            }
            keep
        });
    }
    Ok(bytes)
}

/// A path and query with escapes for what a request line cannot hold, as a browser sends it.
pub fn percent_escaped(text: &str) -> String {
    escaped(text.as_bytes(), needs_escape)
}

/// Undoes escapes. A `%` that begins none stays.
pub fn percent_decoded(mut text: &[u8]) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut decoded = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        let (byte, rest) = match rest {
            [high, low, after @ ..]
                if *first == b'%'
                    && let Some((high, low)) = digit(high).zip(digit(low)) =>
            {
                ((high * 16 + low) as u8, after)
            }
            _ => (*first, rest),
        };
        decoded.push(byte);
        text = rest;
    }
    decoded
}

/// A path with an escape for every byte but `/` and those that mean nothing to any server.
pub fn percent_encoded_path(path: &[u8]) -> String {
    escaped(path, |byte| !byte.is_ascii_alphanumeric() && !b"/-._~".contains(&byte))
}

fn escaped(text: &[u8], needs_escape: impl Fn(u8) -> bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for &byte in text {
        match needs_escape(byte) {
            true => escaped += &format!("%{byte:02X}"),
            false => escaped.push(byte.into()),
        }
    }
    escaped
}

pub fn needs_escape(byte: u8) -> bool {
    !byte.is_ascii_graphic() || b"\"<>".contains(&byte)
}

/// Why a file could not be read as text. The caller adds which file.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is larger than the limit of {0} bytes")]
    TooLarge(u64),
    #[error("line {line} is not UTF-8; save the file as UTF-8")]
    NotUtf8 { line: usize },
    #[error("it starts like UTF-16 but is not; save the file as UTF-8")]
    BrokenUtf16,
    #[error("it is UTF-32; save the file as UTF-8")]
    Utf32,
}

fn bounded(source: impl Read, limit: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    source.take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(Error::TooLarge(limit));
    }
    Ok(bytes)
}

fn utf8(bytes: Vec<u8>) -> Result<String, Error> {
    String::from_utf8(bytes).map_err(|error| {
        let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        Error::NotUtf8 { line: good.split(|&byte| byte == b'\n').count() }
    })
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, Error> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err(Error::BrokenUtf16);
    };
    char::decode_utf16(pairs.iter().map(|&pair| unit(pair)))
        .collect::<Result<String, _>>()
        .map(String::into_bytes)
        .map_err(|_| Error::BrokenUtf16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let windows = "für\r\nb\r\n";
        let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for saved in [
            windows.as_bytes().to_vec(),
            "\u{feff}für\rb\r".as_bytes().to_vec(),
            [&[0xFF, 0xFE], &little[..]].concat(),
            [&[0xFE, 0xFF], &big[..]].concat(),
            little,
            big,
        ] {
            assert_eq!(read_from(&saved[..], 100).unwrap(), "für\nb\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = read_from(&b"a\nf\xFCr\n"[..], 100).unwrap_err();
        assert!(matches!(error, Error::NotUtf8 { line: 2 }));
    }

    #[test]
    fn a_file_past_the_limit_is_refused() {
        assert!(matches!(read_from(&b"abc"[..], 2), Err(Error::TooLarge(2))));
    }
}
