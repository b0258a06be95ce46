//! Finds, and may rewrite, the URLs of what a page embeds, as the page streams by.

use std::sync::Arc;

use bytes::Bytes;
use lol_html::send::{Element, HtmlRewriter, Settings};
use lol_html::{MemorySettings, element};
use parking_lot::Mutex;
use url::Url;

/// For one unfinished tag, mostly. Past it, the rest of the page goes through as it is.
const MAX_MEMORY_BYTES: usize = 1 << 20;
const ELEMENTS: &str = "base[href], img, source, script[src], link[href], video, audio";

pub struct Embedded {
    pub url: Url,
    pub kind: Kind,
    /// A browser fetches it with the page, and not only on some screens or when it comes into view.
    pub is_certain: bool,
    /// From another host it would need CORS.
    pub needs_cors: bool,
}

/// In the order in which they hold a page up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Style,
    Script,
    Image,
    Other,
}

type Sink = Box<dyn FnMut(&[u8]) + Send>;

pub struct Rewriter {
    /// `None` once it has given up.
    rewriter: Option<HtmlRewriter<'static, Sink>>,
    output: Arc<Mutex<Vec<u8>>>,
}

impl Rewriter {
    /// `visit` may return the URL to put in the object's place.
    pub fn new(
        mut base: Url,
        mut visit: impl FnMut(Embedded) -> Option<String> + Send + 'static,
    ) -> Self {
        let mut has_base = false;
        let handler = element!(ELEMENTS, move |element: &mut Element| {
            if element.tag_name() != "base" {
                visit_element(element, &base, &mut visit);
            } else if !std::mem::replace(&mut has_base, true)
                && let Some(url) = element.get_attribute("href").and_then(|it| resolve(&base, &it))
            {
                base = url;
            }
            Ok(())
        });
        let memory = MemorySettings::new()
            .with_max_allowed_memory_usage(MAX_MEMORY_BYTES)
            .with_graceful_bail_out_on_memory_limit_exceeded(true);
        let settings = Settings::new_send()
            .append_element_content_handler(handler)
            .with_memory_settings(memory)
            .with_strict(false);
        let output = Arc::new(Mutex::new(Vec::new()));
        let written = output.clone();
        let sink: Sink = Box::new(move |bytes| written.lock().extend_from_slice(bytes));
        Self { rewriter: Some(HtmlRewriter::new(settings, sink)), output }
    }

    /// Takes the next piece of the page, or `None` at its end, and returns what is ready.
    pub fn feed(&mut self, chunk: Option<Bytes>) -> Bytes {
        match (self.rewriter.take(), chunk) {
            (None, chunk) => return chunk.unwrap_or_default(),
            (Some(mut rewriter), Some(chunk)) => {
                self.rewriter = rewriter.write(&chunk).is_ok().then_some(rewriter)
            }
            (Some(rewriter), None) => drop(rewriter.end()),
        }
        std::mem::take(&mut *self.output.lock()).into()
    }
}

fn visit_element(
    element: &mut Element,
    base: &Url,
    visit: &mut impl FnMut(Embedded) -> Option<String>,
) {
    let has_word = |name, word: &str| {
        element
            .get_attribute(name)
            .is_some_and(|it| it.split_ascii_whitespace().any(|it| it.eq_ignore_ascii_case(word)))
    };
    let is_module = has_word("type", "module") || has_word("rel", "modulepreload");
    let needs_cors =
        is_module || element.has_attribute("crossorigin") || element.has_attribute("integrity");
    let is_eager = !has_word("loading", "lazy")
        && !element.has_attribute("srcset")
        && !element.has_attribute("nomodule");
    let places: &[_] = match &*element.tag_name() {
        "img" => &[("src", Kind::Image, is_eager), ("srcset", Kind::Image, false)],
        "script" => &[("src", Kind::Script, is_eager)],
        "link" if has_word("rel", "stylesheet") => {
            &[("href", Kind::Style, !has_word("rel", "alternate"))]
        }
        "link" if is_module || has_word("rel", "preload") || has_word("rel", "icon") => {
            &[("href", Kind::Other, true)]
        }
        "link" => &[],
        _ => &[
            ("src", Kind::Other, false),
            ("srcset", Kind::Image, false),
            ("poster", Kind::Image, true),
        ],
    };
    for &(name, kind, is_certain) in places {
        let Some(old) = element.get_attribute(name) else { continue };
        let mut rewrite = |reference: &str| {
            let new =
                visit(Embedded { url: resolve(base, reference)?, kind, is_certain, needs_cors })?;
            Some(new.replace('&', "&amp;"))
        };
        let new =
            if name == "srcset" { Some(rewrite_candidates(&old, rewrite)) } else { rewrite(&old) };
        if let Some(new) = new.filter(|new| *new != old) {
            let _ = element.set_attribute(name, &new);
        }
    }
}

/// A URL in `srcset` runs to white space, and may hold commas anywhere but at its end.
fn rewrite_candidates(mut rest: &str, mut rewrite: impl FnMut(&str) -> Option<String>) -> String {
    let mut new = String::new();
    loop {
        let candidate = rest.trim_start_matches(|it: char| it == ',' || it.is_ascii_whitespace());
        new += &rest[..rest.len() - candidate.len()];
        let Some(word) = candidate.split_ascii_whitespace().next() else { return new };
        let (reference, after) = candidate.split_at(word.trim_end_matches(',').len());
        new += rewrite(reference).as_deref().unwrap_or(reference);
        let descriptor;
        (descriptor, rest) = after.split_at(after.find(',').unwrap_or(after.len()));
        new += descriptor;
    }
}

/// `None` too where a browser might read it otherwise: with other entities than `&amp;`, or not in UTF-8.
fn resolve(base: &Url, reference: &str) -> Option<Url> {
    let has_entity = reference.split('&').skip(1).any(|rest| {
        !rest.starts_with("amp;")
            && rest
                .trim_start_matches(|it: char| it == '#' || it.is_ascii_alphanumeric())
                .starts_with(';')
    });
    let is_clear = !has_entity
        && !reference.contains(char::REPLACEMENT_CHARACTER)
        && !reference.trim().is_empty();
    base.join(&reference.replace("&amp;", "&"))
        .ok()
        .filter(|url| is_clear && matches!(url.scheme(), "http" | "https"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(page: &[u8], piece: usize) -> Vec<u8> {
        let visit =
            |it: Embedded| (!it.needs_cors).then(|| it.url.as_str().replace("//h/", "//x/"));
        let mut rewriter = Rewriter::new("http://h/a/".parse().unwrap(), visit);
        let pieces = page.chunks(piece).map(|it| Some(Bytes::copy_from_slice(it)));
        pieces.chain([None]).flat_map(|piece| rewriter.feed(piece)).collect()
    }

    #[test]
    fn only_embedded_objects_change_however_the_page_is_cut() {
        let rest = b"<a href=p>\xE9</a><!-- <img src=c> --><script type=module src=m></script><img src='\xE9'><img src='data:,'><link rel=canonical href=c>";
        let page =
            [b"<IMG SRC='i?a&amp;b'><base href=/b/><source srcset='s,1 1x,t, u 2x'>", &rest[..]]
                .concat();
        let new = b"<IMG SRC=\"http://x/a/i?a&amp;b\"><base href=/b/><source srcset=\"http://x/b/s,1 1x,http://x/b/t, http://x/b/u 2x\">";
        for piece in [1, 7, 1000] {
            assert_eq!(
                rewritten(&page, piece).escape_ascii().to_string(),
                [new, &rest[..]].concat().escape_ascii().to_string()
            );
        }
    }

    #[test]
    fn past_the_memory_limit_the_page_goes_through_whole() {
        let page = format!("<img alt='{}' src=a><img src=b>", "x".repeat(2 * MAX_MEMORY_BYTES));
        assert!(rewritten(page.as_bytes(), 1 << 18) == page.as_bytes());
    }
}
