//! The ways in which origins read a path.

use std::borrow::Cow;

use crate::text::percent_decoded;

/// Where a server departs from nginx, as bits.
type Habits = u8;

const DECODES_TWICE: Habits = 1;
/// `%2F` separates nothing.
const KEEPS_ESCAPED_SLASH: Habits = 1 << 1;
/// As on Windows.
const SPLITS_AT_BACKSLASH: Habits = 1 << 2;
/// A segment ends at `;`, as in Java's servers.
const DROPS_PARAMETERS: Habits = 1 << 3;
const KEEPS_EMPTY_SEGMENTS: Habits = 1 << 4;
/// As most frameworks' routers do.
const KEEPS_DOT_SEGMENTS: Habits = 1 << 5;
/// The path ends at an escaped NUL, line feed, `?` or `#`.
const ENDS_EARLY: Habits = 1 << 6;

const ENDINGS: &[u8] = b"\0\n?#";
/// Of a path's length, times the number of ways to read it.
const MAX_WORK: usize = 128 << 10;

/// A path without its escapes.
pub struct Readings<'a> {
    /// As nginx reads it: decoded once, with slashes merged and dot segments resolved.
    pub usual: Cow<'a, [u8]>,
    /// What other servers make of it, if that differs.
    pub others: Vec<Vec<u8>>,
}

impl<'a> Readings<'a> {
    /// `path` starts with `/`. `None` if it is too long to be read in all its ways.
    pub fn of(path: &'a str) -> Option<Self> {
        let path = path.as_bytes();
        let is_odd = |pair: &[u8]| matches!(pair, [_, b'%' | b'\\' | b';'] | [b'/', b'/' | b'.']);
        if !path.windows(2).any(is_odd) {
            return Some(Self { usual: path.into(), others: Vec::new() });
        }
        let relevant = relevant_habits(path);
        if path.len() << relevant.count_ones() > MAX_WORK {
            return None;
        }
        let (usual, mut others) = (read(path, 0), Vec::new());
        for habits in (1..=relevant).filter(|habits| habits & !relevant == 0) {
            let other = read(path, habits);
            if other != usual && !others.contains(&other) {
                others.push(other);
            }
        }
        Some(Self { usual: usual.into(), others })
    }
}

fn relevant_habits(path: &[u8]) -> Habits {
    let once = percent_decoded(path);
    let twice = percent_decoded(&once);
    let slashes = |text: &[u8]| text.iter().filter(|byte| **byte == b'/').count();
    let after_slash = |bytes: &[u8]| {
        twice.windows(2).any(|pair| b"/\\".contains(&pair[0]) && bytes.contains(&pair[1]))
    };
    let signs = [
        (DECODES_TWICE, once != twice),
        (KEEPS_ESCAPED_SLASH, slashes(path) != slashes(&twice)),
        (SPLITS_AT_BACKSLASH, twice.contains(&b'\\')),
        (DROPS_PARAMETERS, twice.contains(&b';')),
        (KEEPS_EMPTY_SEGMENTS, after_slash(b"/\\;")),
        (KEEPS_DOT_SEGMENTS, after_slash(b".")),
        (ENDS_EARLY, twice.iter().any(|byte| ENDINGS.contains(byte))),
    ];
    signs.into_iter().filter(|(_, shows)| *shows).map(|(habit, _)| habit).sum()
}

fn read(path: &[u8], habits: Habits) -> Vec<u8> {
    let has = |habit| habits & habit != 0;
    let decode = |text: &[u8]| {
        let once = percent_decoded(text);
        if has(DECODES_TWICE) { percent_decoded(&once) } else { once }
    };
    // A byte that no pattern has stands in for a slash that separates nothing.
    let hide_slashes = |segment| {
        decode(segment).into_iter().map(|it| if it == b'/' { 0xFF } else { it }).collect::<Vec<_>>()
    };
    let mut text = match has(KEEPS_ESCAPED_SLASH) {
        true => path.split(|byte| *byte == b'/').map(hide_slashes).collect::<Vec<_>>().join(&b'/'),
        false => decode(path),
    };
    if has(ENDS_EARLY) {
        text.truncate(text.iter().take_while(|byte| !ENDINGS.contains(byte)).count());
    }
    let (mut kept, mut is_folder) = (vec![&[][..]], false);
    for mut segment in
        text.split(|byte| *byte == b'/' || (has(SPLITS_AT_BACKSLASH) && *byte == b'\\')).skip(1)
    {
        if has(DROPS_PARAMETERS) {
            segment = segment.split(|byte| *byte == b';').next().unwrap_or_default();
        }
        is_folder = match segment {
            b"" => !has(KEEPS_EMPTY_SEGMENTS),
            b"." | b".." => !has(KEEPS_DOT_SEGMENTS),
            _ => false,
        };
        if !is_folder {
            kept.push(segment);
        } else if segment == b".." && kept.len() > 1 {
            kept.pop();
        }
    }
    kept.extend(is_folder.then_some(&[][..]));
    kept.join(&b'/')
}

/// Whether some origin could read a `..` segment in `path`, which would lead out of any prefix.
pub fn may_climb(path: &str) -> bool {
    if !path.contains('%') && !path.contains("..") {
        return false;
    }
    // Origins differ: some decode twice, take `\` for `/`, or drop `;parameters` and blanks.
    let mut path = path.to_ascii_lowercase().replace("%25", "%");
    for (escape, plain) in [("%2e", "."), ("%2f", "/"), ("%5c", "/"), ("\\", "/"), ("%3b", ";")] {
        path = path.replace(escape, plain);
    }
    let after_dots = |segment: &str| Some(segment.strip_prefix("..")?.bytes().next());
    path.split('/').any(|segment| matches!(after_dots(segment), Some(None | Some(b';' | b'%'))))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn the_usual_reading_is_that_of_nginx() {
        for path in [
            "/admin/",
            "/%61dmin/",
            "//admin//",
            "/x/../admin/",
            "/../admin/.",
            "/x/%2e%2E/admin%2f",
            "/admin/x/..",
        ] {
            assert_eq!(*Readings::of(path).unwrap().usual, *b"/admin/", "{path}");
        }
    }

    #[test]
    fn what_only_some_servers_take_for_a_folder_is_among_the_others() {
        for path in [
            "/%2561dmin/",
            "/x\\..\\admin\\",
            "/admin;a=b/",
            "/x/..;/admin/",
            "/admin/../x",
            "/x/../admin/..%2fy",
            "/x/../admin//../y",
            "/admin/%00/../../y",
        ] {
            let Readings { usual, others } = Readings::of(path).unwrap();
            assert!(
                !usual.starts_with(b"/admin/")
                    && others.iter().any(|it| it.starts_with(b"/admin/")),
                "{path}"
            );
        }
    }

    #[test]
    fn an_everyday_path_has_one_reading_and_a_monstrous_one_none() {
        for path in ["/", "/a/b.css", "/.well-known/a%20b/caf%C3%A9"] {
            assert!(Readings::of(path).unwrap().others.is_empty(), "{path}");
        }
        assert!(Readings::of(&"/%20".repeat(16_000)).is_some());
        assert!(Readings::of(&"//./%2541%2f\\;%00".repeat(100)).is_none());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..ProptestConfig::default() })]

        #[test]
        fn no_habit_that_changes_a_reading_is_left_out(path in r"/(a|/|\.|\.\.|;|\\|%2f|%2e|%25|%00|2f){0,8}") {
            let Readings { usual, others } = Readings::of(&path).unwrap();
            for reading in (0..ENDS_EARLY << 1).map(|habits| read(path.as_bytes(), habits)) {
                prop_assert!(reading == *usual || others.contains(&reading), "{}", reading.escape_ascii());
            }
        }
    }
}
