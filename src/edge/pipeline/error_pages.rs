//! Deliver: the operator's own pages, in place of errors' bodies.

use std::ops::RangeInclusive;

use anyhow::Context;
use bytes::Bytes;
use http::header::{ACCEPT, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};

use super::answer::Answer;
use super::content::Content;
use super::outcome::Source;
use crate::caching::headers::{is_checksum, members, remove_where};
use crate::config::Service;
use crate::text;

const MAX_PAGE_BYTES: u64 = 1 << 20;

/// The narrowest first.
pub struct ErrorPages(Vec<Page>);

struct Page {
    statuses: RangeInclusive<u16>,
    kind: HeaderValue,
    body: Bytes,
}

impl ErrorPages {
    pub fn load(service: &Service) -> anyhow::Result<Self> {
        let mut pages = Vec::new();
        for page in &service.error_pages {
            let body = text::read(&page.file, MAX_PAGE_BYTES).with_context(|| {
                format!("cannot use {} as an error page of `{}`", page.file.display(), service.name)
            })?;
            let kind = match page.file.extension().map(|it| it.to_ascii_lowercase()) {
                Some(ending) if ending == "json" => "application/json",
                Some(ending) if ending == "txt" => "text/plain; charset=utf-8",
                _ => "text/html; charset=utf-8",
            };
            pages.push(Page {
                statuses: page.statuses.clone(),
                kind: HeaderValue::from_static(kind),
                body: body.into(),
            });
        }
        pages.sort_by_key(|page| page.statuses.len());
        Ok(Self(pages))
    }

    /// Whether the origin's errors are replaced too. A program needs them as they are.
    pub fn replace_origins_for(&self, request: &HeaderMap) -> bool {
        !self.0.is_empty() && members(request, &ACCEPT).any(|it| it.starts_with(b"text/html"))
    }

    pub fn apply(&self, answer: &mut Answer, origins_too: bool) {
        let status = answer.response.status().as_u16();
        let Some(page) = self.0.iter().find(|page| page.statuses.contains(&status)) else { return };
        if !origins_too && !matches!(answer.outcome.source, Source::Error | Source::Rule) {
            return;
        }
        let headers = answer.response.headers_mut();
        remove_where(headers, |name| {
            is_checksum(name)
                || name.as_str().starts_with("content-")
                || matches!(
                    name.as_str(),
                    "etag" | "last-modified" | "expires" | "cdn-cache-control"
                )
        });
        headers.extend([
            (CONTENT_TYPE, page.kind.clone()),
            (CONTENT_LENGTH, page.body.len().into()),
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
        ]);
        (*answer.response.body_mut(), answer.object) = (Content::Whole(page.body.clone()), None);
    }
}
