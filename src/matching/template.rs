//! Where a rule sends a request: a URL or a path, whose stars stand for what the path's stars matched.

use crate::pattern::Pattern;
use crate::text::{percent_encoded_path, percent_escaped};

#[derive(Clone, Debug, PartialEq)]
pub struct Template(String);

impl Template {
    /// `None` unless it is a path or an http URL, with stars in its path alone.
    pub fn parse(text: &str) -> Option<Self> {
        let text = percent_escaped(text);
        let rest = match text.strip_prefix("https://").or_else(|| text.strip_prefix("http://")) {
            Some(rest) => {
                let (host, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
                host.parse::<http::uri::Authority>().ok().filter(|_| !host.contains('*'))?;
                rest
            }
            None if text.starts_with('/') && !text[1..].starts_with(['/', '\\']) => &text,
            None => return None,
        };
        let after_path = rest.find(['?', '#']).unwrap_or(rest.len());
        (!rest[after_path..].contains('*')).then_some(Self(text))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_path(&self) -> bool {
        self.0.starts_with('/')
    }

    pub fn stars(&self) -> usize {
        self.0.matches('*').count()
    }

    /// `query` carries over, unless the template ends with `?`.
    pub fn fill(&self, patterns: &[Pattern], path: &[u8], query: &str) -> String {
        let mut captures = Vec::new();
        if let Some(pattern) = patterns.iter().find(|pattern| pattern.matches(path)) {
            pattern.capture(path, |part| captures.push(part));
        }
        let (text, fragment) = self.0.split_at(self.0.find('#').unwrap_or(self.0.len()));
        let (text, query) = text.strip_suffix('?').map_or((text, query), |text| (text, ""));
        let mut filled = String::new();
        for (index, part) in text.split('*').enumerate() {
            let capture = index.checked_sub(1).and_then(|index| captures.get(index));
            // A path that starts with two slashes would name another site.
            for piece in [&percent_encoded_path(capture.copied().unwrap_or_default()), part] {
                let is_after_slash = filled.ends_with('/');
                filled += if is_after_slash { piece.trim_start_matches('/') } else { piece };
            }
        }
        if !query.is_empty() {
            filled.push(if text.contains('?') { '&' } else { '?' });
        }
        filled + query + fragment
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(pattern: &str, template: &str, path: &str, query: &str) -> String {
        Template::parse(template).unwrap().fill(
            &["/none".into(), pattern.into()],
            path.as_bytes(),
            query,
        )
    }

    #[test]
    fn the_stars_and_the_query_carry_over() {
        assert_eq!(fill("/old/*", "/new/*", "/old/a/b c", "x=1"), "/new/a/b%20c?x=1");
        assert_eq!(
            fill("/*/v1/*", "https://a.test/*/v2/*?s=1#top", "/a/v1/b", "x"),
            "https://a.test/a/v2/b?s=1&x#top"
        );
        assert_eq!(fill("*", "https://a.test/*", "/a", ""), "https://a.test/a");
        assert_eq!(fill("*", "/index.html?", "/a", "x=1"), "/index.html");
    }

    #[test]
    fn a_client_cannot_choose_another_site_or_add_a_field() {
        assert_eq!(fill("/old*", "/*", "/old/evil.test", ""), "/evil.test");
        assert_eq!(fill("/old*", "/*/evil.test", "/old", ""), "/evil.test");
        assert_eq!(fill("/old/*", "/*", "/old/\\evil.test?\r\n", ""), "/%5Cevil.test%3F%0D%0A");
        for template in ["https://a.test*", "//a.test/", "new/*", "/a?b=*", "ftp://a.test/"] {
            assert_eq!(Template::parse(template), None, "{template}");
        }
    }
}
