//! Shrinks the encoded form of a head, for memory alone. That is some numbers which are mostly zero
//! bytes, and then texts that each follow their length.

use bytes::{Buf, BufMut};

/// Texts that most responses have. One takes a single byte, from `FIRST_WORD` on.
const WORDS: [&str; 40] = [
    "date",
    "server",
    "content-type",
    "content-length",
    "last-modified",
    "etag",
    "cache-control",
    "accept-ranges",
    "bytes",
    "via",
    "vary",
    "Accept-Encoding",
    "expires",
    "content-encoding",
    "gzip",
    "access-control-allow-origin",
    "location",
    "strict-transport-security",
    "x-content-type-options",
    "nosniff",
    "x-frame-options",
    "SAMEORIGIN",
    "content-security-policy",
    "referrer-policy",
    "content-disposition",
    "content-language",
    "surrogate-key",
    "cache-tag",
    "link",
    "x-powered-by",
    "x-amz-request-id",
    "x-amz-id-2",
    "x-amz-server-side-encryption",
    "application/json",
    "application/octet-stream",
    "application/vnd.apple.mpegurl",
    "text/plain",
    "text/html; charset=utf-8",
    "image/png",
    "image/gif",
];
/// A text shorter than this has its length in one byte.
const FIRST_WORD: usize = LONG_TEXT - WORDS.len();
/// Four bytes of length follow.
const LONG_TEXT: usize = 255;

pub fn pack(numbers: &[u8], mut texts: &[u8], out: &mut Vec<u8>) -> Option<()> {
    for group in numbers.chunks(8) {
        out.push(group.iter().rev().fold(0, |present, byte| present << 1 | u8::from(*byte != 0)));
        out.extend(group.iter().filter(|byte| **byte != 0));
    }
    while !texts.is_empty() {
        let length = texts.try_get_u32().ok()? as usize;
        let text = texts.split_off(..length)?;
        if let Some(word) = WORDS.iter().position(|word| word.as_bytes() == text) {
            out.push((FIRST_WORD + word) as u8);
            continue;
        }
        if length < FIRST_WORD {
            out.push(length as u8);
        } else {
            out.push(LONG_TEXT as u8);
            out.put_u32(length as u32);
        }
        out.put_slice(text);
    }
    Some(())
}

/// `numbers` is how many bytes of them were packed.
pub fn unpack(numbers: usize, mut packed: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(numbers + 2 * packed.len());
    while out.len() < numbers {
        let present = packed.try_get_u8().ok()?;
        for bit in 0..(numbers - out.len()).min(8) {
            out.push(if present >> bit & 1 == 1 { packed.try_get_u8().ok()? } else { 0 });
        }
    }
    while let Ok(mark) = packed.try_get_u8() {
        let text = match usize::from(mark) {
            length @ ..FIRST_WORD => packed.split_off(..length)?,
            LONG_TEXT => {
                packed.try_get_u32().ok().and_then(|length| packed.split_off(..length as usize))?
            }
            word => WORDS[word - FIRST_WORD].as_bytes(),
        };
        out.put_u32(text.len() as u32);
        out.put_slice(text);
    }
    Some(out)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn what_is_packed_comes_back_as_it_was(numbers in prop::collection::vec(0..3u8, 0..30), texts in prop::collection::vec("date|image/gif|a{0,300}", 0..6)) {
            let texts: Vec<_> = texts.iter().flat_map(|text| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()).collect();
            let mut packed = Vec::new();
            pack(&numbers, &texts, &mut packed).unwrap();
            prop_assert_eq!(unpack(numbers.len(), &packed), Some([numbers, texts].concat()));
        }
    }
}
