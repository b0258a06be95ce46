//! Text in which `*` stands for any run of bytes.

#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    head: Box<[u8]>,
    /// What follows each star.
    parts: Box<[Box<[u8]>]>,
}

impl Pattern {
    /// `literal` gives the bytes that a piece between stars stands for.
    pub fn with(text: &str, literal: impl Fn(&str) -> Vec<u8>) -> Self {
        let mut parts = text.split('*').map(|part| literal(part).into_boxed_slice());
        Self { head: parts.next().unwrap_or_default(), parts: parts.collect() }
    }

    pub fn stars(&self) -> usize {
        self.parts.len()
    }

    #[inline]
    pub fn matches(&self, text: &[u8]) -> bool {
        self.capture(text, |_| {}).is_some()
    }

    /// Shows `take` what each star stands for. `None` if the text does not match.
    #[inline]
    pub fn capture<'t>(&self, text: &'t [u8], mut take: impl FnMut(&'t [u8])) -> Option<()> {
        // Most patterns differ from most texts in these bytes, which saves a call to compare the rest.
        let agrees = |at: Option<usize>| at.is_none_or(|at| self.head.get(at) == text.get(at));
        if !agrees(self.head.len().checked_sub(2)) {
            return None;
        }
        let Some((tail, middle)) = self.parts.split_last() else {
            return (*self.head == *text).then_some(());
        };
        if tail.last().is_some_and(|last| Some(last) != text.last()) {
            return None;
        }
        let mut text = text.strip_prefix(&*self.head)?.strip_suffix(&**tail)?;
        for part in middle {
            let at = (0..=text.len()).find(|&at| text[at..].starts_with(part))?;
            take(&text[..at]);
            text = &text[at + part.len()..];
        }
        take(text);
        Some(())
    }

    /// Whether it matches all that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        // Only a star of this pattern can match a star of the other.
        let pieces: Vec<_> =
            [&other.head].into_iter().chain(&other.parts).map(|it| &**it).collect();
        self.matches(&pieces.join(&b'*'))
    }
}

impl From<&str> for Pattern {
    fn from(text: &str) -> Self {
        Self::with(text, |part| part.into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn naive(pattern: &[u8], text: &[u8]) -> bool {
        match pattern {
            [] => text.is_empty(),
            [b'*', rest @ ..] => (0..=text.len()).any(|at| naive(rest, &text[at..])),
            [byte, rest @ ..] => text.first() == Some(byte) && naive(rest, &text[1..]),
        }
    }

    #[test]
    fn each_star_captures_as_little_as_it_can_and_the_last_the_rest() {
        let mut taken = Vec::new();
        Pattern::from("/*/hd/*.ts").capture(b"/a/hd/b/hd/1.ts", |part| taken.push(part)).unwrap();
        assert_eq!(taken, [&b"a"[..], b"b/hd/1"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 5000, ..ProptestConfig::default() })]

        #[test]
        fn it_matches_as_a_naive_search_does(pattern in "[ab*]{0,6}", text in "[ab]{0,7}") {
            prop_assert_eq!(Pattern::from(&*pattern).matches(text.as_bytes()), naive(pattern.as_bytes(), text.as_bytes()));
        }

        #[test]
        fn one_that_covers_another_matches_all_that_it_does(wide in "[ab*]{0,4}", narrow in "[ab*]{0,4}", text in "[ab]{0,5}") {
            let [wide, narrow] = [wide, narrow].map(|it| Pattern::from(&*it));
            prop_assert!(!wide.covers(&narrow) || !narrow.matches(text.as_bytes()) || wide.matches(text.as_bytes()));
        }
    }
}
