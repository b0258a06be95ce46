//! Edit: the changes that a service asks for in its bodies. Stored copies keep none of them.

mod assembly;
mod esi;
mod shards;
mod sharing;
mod steering;

use std::sync::Arc;

use http::header::{ACCEPT_RANGES, CONTENT_LENGTH};
use http::{HeaderMap, Method, StatusCode};
use prometheus::Registry;

use super::answer::Answer;
use super::retrieve::Retriever;
use super::visit::Visit;
use crate::caching::compression::weaken_tag;
use crate::caching::headers::{is_checksum, remove_where};
use assembly::Assembler;
use shards::Sharder;

pub struct Editor {
    retriever: Arc<Retriever>,
    assembler: Arc<Assembler>,
    sharder: Sharder,
}

impl Editor {
    pub fn new(retriever: Arc<Retriever>, registry: &Registry) -> prometheus::Result<Self> {
        Ok(Self {
            assembler: Assembler::new(retriever.clone(), registry)?.into(),
            retriever,
            sharder: Sharder::default(),
        })
    }

    pub fn applies(visit: &Visit, answer: &Answer) -> bool {
        let whole = whole_head(answer);
        esi::applies(visit, whole)
            || shards::applies(visit, whole)
            || steering::applies(visit, whole).is_some()
    }

    pub async fn edit(&self, visit: &Arc<Visit>, mut answer: Answer) -> Answer {
        if !Self::applies(visit, &answer) {
            return answer;
        }
        // A part of what the origin sent is no part of the page, and a template's age says nothing of its fragments'.
        let status = answer.response.status();
        let is_narrowed = matches!(status.as_u16(), 206 | 412 | 416)
            || (status == StatusCode::NOT_MODIFIED && esi::applies(visit, whole_head(&answer)));
        if is_narrowed
            && visit.method.is_safe()
            && let Some(again) = visit.also(&visit.key, None)
        {
            answer = self.retriever.forward(&visit.settings, again.admitted).await;
        }
        if esi::applies(visit, answer.response.headers()) {
            answer = esi::assemble(&self.assembler, visit, answer).await;
        }
        if shards::applies(visit, answer.response.headers()) && visit.method != Method::HEAD {
            self.sharder.rewrite(visit, &mut answer);
        }
        if let Some(kind) = steering::applies(visit, answer.response.headers())
            .filter(|_| answer.response.status() == StatusCode::OK)
        {
            answer = steering::add(visit, kind, answer).await;
        }
        let headers = answer.response.headers_mut();
        remove_where(headers, |name| {
            is_checksum(name) || name == ACCEPT_RANGES || name == CONTENT_LENGTH
        });
        weaken_tag(headers);
        let length =
            http_body::Body::size_hint(answer.response.body()).exact().filter(|&it| it > 0);
        answer.response.headers_mut().extend(length.map(|length| (CONTENT_LENGTH, length.into())));
        answer
    }
}

/// A part or a 304 does not show what the whole is.
fn whole_head(answer: &Answer) -> &HeaderMap {
    answer.object.as_ref().map_or(answer.response.headers(), |object| &object.headers)
}
