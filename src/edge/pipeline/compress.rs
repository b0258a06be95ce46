//! Deliver: compresses a response for its client.

use http::StatusCode;
use http::header::ACCEPT_ENCODING;

use super::admit::Admitted;
use super::answer::Answer;
use super::content::{Content, Stream};
use super::outcome::Source;
use crate::caching::compression::{Coding, add_vary, is_compressible, weaken_tag};
use crate::edge::compress::{Compressor, Form};
use crate::placement::KeyId;

/// What a request to a service with `compress` has asked for.
#[derive(Clone, Copy)]
pub struct Negotiated {
    coding: Option<Coding>,
    id: KeyId,
    is_head: bool,
}

/// The cache then holds one plain copy, however clients spell what they accept.
pub fn negotiate(admitted: &mut Admitted) -> Option<Negotiated> {
    let service = Some(admitted.request.service()).filter(|it| it.stores_plain())?;
    let (coding, is_offered) = (
        Coding::choose(&service.compress, &admitted.request.received),
        !service.compress.is_empty(),
    );
    if admitted.is_cacheable() || service.content.reads_bodies() {
        admitted.request.received.remove(ACCEPT_ENCODING);
    }
    is_offered.then(|| Negotiated {
        coding,
        id: admitted.request.id,
        is_head: admitted.request.is_head(),
    })
}

impl Negotiated {
    /// Does what takes no wait. Returns the coding, if [`Self::finish`] has more to do.
    pub fn begin(self, compressor: &Compressor, answer: &mut Answer) -> Option<Coding> {
        let Answer { response, object, .. } = answer;
        let status = response.status();
        // A part or a 304 does not show what the whole is.
        let is_narrowed = matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED);
        match object.as_ref().filter(|_| is_narrowed) {
            Some(whole) => is_compressible(whole.status, &whole.headers),
            None => is_compressible(status, response.headers()),
        }
        .then_some(())?;
        add_vary(response.headers_mut());
        let coding = self.coding?;
        if is_narrowed {
            if status == StatusCode::NOT_MODIFIED {
                weaken_tag(response.headers_mut());
            }
            return None;
        }
        let Some(bytes) =
            object.as_ref().and_then(|it| compressor.in_memory(Form::new(self.id, it, coding)))
        else {
            return Some(coding);
        };
        coding.label(response.headers_mut(), Some(bytes.len() as u64));
        *response.body_mut() = Content::Whole(bytes);
        None
    }

    pub async fn finish(self, compressor: &Compressor, coding: Coding, answer: &mut Answer) {
        let Answer { response, object, outcome } = answer;
        let form = object.as_ref().map(|object| Form::new(self.id, object, coding));
        if let Some(form) = form
            && let Some(slices) = compressor.stored(form).await
        {
            coding.label(response.headers_mut(), Some(slices.length));
            return *response.body_mut() = Stream::Compressed(slices).into();
        }
        if self.is_head {
            return coding.label(response.headers_mut(), None);
        }
        let is_kept =
            outcome.stored || outcome.forward.is_none() || outcome.source == Source::Stale;
        let output = match form {
            Some(form) => compressor.share(form, is_kept, response.body_mut()),
            None => compressor.for_one(coding, response.body_mut()),
        };
        if let Some(output) = output {
            coding.label(response.headers_mut(), None);
            *response.body_mut() = Stream::Compressing(output).into();
        }
    }
}
