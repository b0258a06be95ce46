//! Keys that differ only in a number.

use std::ops::Range;

/// The key after `second`, if that differs from `first` in one number alone, and the step.
pub fn continuation(first: &str, second: &str) -> Option<(String, i64)> {
    let differs_at = first.bytes().zip(second.bytes()).take_while(|(a, b)| a == b).count();
    let (before, now) = (digits_around(first, differs_at), digits_around(second, differs_at));
    let is_rest_same = first.as_bytes()[before.end..] == second.as_bytes()[now.end..];
    let step =
        second.get(now.clone())?.parse::<i64>().ok()? - first.get(before)?.parse::<i64>().ok()?;
    (is_rest_same && step != 0).then(|| Some((stepped(second, now, step)?, step)))?
}

/// The key with one added to the last number of its file's name, the extension aside.
pub fn next_file(key: &str) -> Option<String> {
    let path = key.split('?').next()?;
    let name = path.rfind('/')? + 1;
    let stem = path[name..].rsplit_once('.').map_or(&path[name..], |(stem, _)| stem);
    stepped(key, digits_around(key, name + stem.rfind(|it: char| it.is_ascii_digit())?), 1)
}

fn digits_around(text: &str, at: usize) -> Range<usize> {
    let (before, after) = text.as_bytes().split_at(at);
    let is_digit = |byte: &&u8| byte.is_ascii_digit();
    at - before.iter().rev().take_while(is_digit).count()
        ..at + after.iter().take_while(is_digit).count()
}

fn stepped(key: &str, digits: Range<usize>, step: i64) -> Option<String> {
    let old = &key[digits.clone()];
    let (number, width) = (
        old.parse::<u64>().ok()?.checked_add_signed(step)?,
        if old.starts_with('0') { old.len() } else { 0 },
    );
    Some(format!("{}{number:0width$}{}", &key[..digits.start], &key[digits.end..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_goes_on_by_its_step_and_keeps_its_zeros() {
        let next = |first, second| continuation(first, second).map(|(key, _)| key);
        assert_eq!(next("/v2/p9.jpg", "/v2/p10.jpg").unwrap(), "/v2/p11.jpg");
        assert_eq!(next("/l?from=040&n=20", "/l?from=060&n=20").unwrap(), "/l?from=080&n=20");
        for (first, second) in
            [("/1/a", "/2/b"), ("/1", "/1"), ("/é", "/è"), ("/1", "/0"), ("/", "/1")]
        {
            assert_eq!(next(first, second), None, "{first} {second}");
        }
        assert_eq!(next_file("/720/s-0099.m4s?v=2").unwrap(), "/720/s-0100.m4s?v=2");
        assert_eq!(next_file("/720/init.mp4"), None);
    }
}
