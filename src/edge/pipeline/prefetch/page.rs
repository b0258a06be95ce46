//! `page`: what a page embeds is fetched as the page goes by, and hinted to its next visitors (RFC 8297).

use std::sync::Arc;

use http::header::{CONTENT_ENCODING, LINK};
use http::{HeaderValue, Response, StatusCode, Version};
use parking_lot::Mutex;

use super::runner::{Runner, Wanted};
use crate::caching::personal::{Credentials, has_type};
use crate::config::Prefetch;
use crate::content::html::{Embedded, Kind, Rewriter};
use crate::edge::pipeline::answer::Answer;
use crate::edge::pipeline::visit::Visit;
use crate::node::http::Interims;
use crate::placement::KeyId;
use crate::recent::Recent;

const MAX_OBJECTS: usize = 128;
const MAX_HINTS: usize = 16;
const MAX_HINT_BYTES: usize = 512;
const KEPT_BYTES: usize = 8 << 20;

pub struct Pages {
    runner: Arc<Runner>,
    /// By the page's URL.
    hints: Mutex<Recent<KeyId, HeaderValue>>,
}

pub fn is_page(answer: &Answer) -> bool {
    let headers = answer.response.headers();
    has_type(headers, &["text/html"]) && !headers.contains_key(CONTENT_ENCODING)
}

impl Pages {
    pub fn new(runner: Arc<Runner>) -> Self {
        Self { runner, hints: Recent::new(KEPT_BYTES).into() }
    }

    pub fn hint(&self, visit: &Visit, interims: &mut Interims) {
        // Some HTTP/1.1 clients take any response for the last. Browsers do not.
        let is_understood = visit.version >= Version::HTTP_2
            || visit.headers.get("sec-fetch-mode").is_some_and(|mode| mode == "navigate");
        if is_understood
            && let Some(links) = {
                let id = visit.address.id(0);
                self.hints.lock().get(&id).cloned()
            }
        {
            let mut hints = Response::new(());
            *hints.status_mut() = StatusCode::EARLY_HINTS;
            hints.headers_mut().insert(LINK, links);
            let _ = interims.open().try_send(hints);
        }
    }

    pub fn read(self: &Arc<Self>, visit: &Arc<Visit>, answer: &mut Answer) {
        let Some(base) = visit.address.url() else { return };
        // What one visitor's own page embeds is no business of the next.
        let least_kind = match &answer.object {
            Some(_) if !answer.response.headers().contains_key("vary") => Some(Kind::Image),
            _ => (Credentials::of(&visit.headers) == Credentials::None).then_some(Kind::Script),
        };
        let (pages, id, found) =
            (self.clone(), visit.address.id(0), Arc::new(Mutex::new(Vec::new())));
        let (runner, visit, hints, mut seen) =
            (self.runner.clone(), visit.clone(), found.clone(), 0);
        let mut reader =
            Rewriter::new(base, move |Embedded { url, kind, is_certain, needs_cors }| {
                let wanted =
                    Wanted::of(&visit, &url).filter(|_| is_certain && seen < MAX_OBJECTS)?;
                seen += 1;
                runner.want(&visit, &wanted, Prefetch::Page);
                if Some(kind) <= least_kind && !needs_cors && url.as_str().len() <= MAX_HINT_BYTES {
                    hints.lock().push((
                        kind,
                        format!(
                            "<{url}>; rel=preload; as={}",
                            ["style", "script", "image"][kind as usize]
                        ),
                    ));
                }
                None
            });

        answer.filter(move |chunk| {
            reader.feed(chunk.clone());
            if chunk.is_none() && least_kind.is_some() {
                pages.remember(id, std::mem::take(&mut found.lock()));
            }
            chunk.unwrap_or_default()
        });
    }

    fn remember(&self, page: KeyId, mut hints: Vec<(Kind, String)>) {
        hints.sort_by_key(|(kind, _)| *kind);
        let links =
            hints.into_iter().take(MAX_HINTS).map(|(_, link)| link).collect::<Vec<_>>().join(", ");
        match HeaderValue::try_from(&links) {
            Ok(value) if !links.is_empty() => {
                self.hints.lock().insert(page, value, links.len() + 128)
            }
            _ => drop(self.hints.lock().remove(&page)),
        }
    }
}
