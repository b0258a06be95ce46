//! Finishes a response from a backup, when its own server fails halfway.

use std::sync::Arc;

use bytes::Bytes;
use crc32fast::Hasher;
use futures_util::future::BoxFuture;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::server::Call;
use super::servers::Servers;
use crate::caching::conditional::{has_strong_validator, same_validators};
use crate::caching::headers::whole_number;
use crate::caching::range::{ContentRange, range_field};
use crate::edge::upstream::failure::Failure;
use crate::edge::upstream::feed::{Proof, Standby};

pub struct Replay {
    servers: Arc<Servers>,
    call: Call,
    status: StatusCode,
    headers: HeaderMap,
    given: u64,
    checksum: Hasher,
    tries_left: usize,
}

impl Replay {
    pub fn new<B>(servers: Arc<Servers>, call: Call, response: &Response<B>) -> Self {
        let (status, headers, tries_left) =
            (response.status(), response.headers().clone(), servers.all.len());
        Self {
            servers,
            call: Call { interims: None, ..call },
            status,
            headers,
            given: 0,
            checksum: Hasher::new(),
            tries_left,
        }
    }

    /// Asks for just what is missing, where a validator can show that it belongs.
    async fn by_range(&self) -> Option<Incoming> {
        let whole = || {
            let length = whole_number(self.headers.get(CONTENT_LENGTH)?.as_bytes())?;
            (self.status == StatusCode::OK).then_some(ContentRange { span: 0..length, length })
        };
        let mut rest = ContentRange::of_response(&self.headers).or_else(whole)?;
        rest.span.start += self.given;
        let mut call = has_strong_validator(&self.headers).then(|| self.call.clone())?;
        call.headers.insert(RANGE, range_field(&rest.span));
        let (head, body) = self.servers.send(call).await.ok()?.into_parts();
        let fits = head.status == StatusCode::PARTIAL_CONTENT
            && ContentRange::of_response(&head.headers) == Some(rest);
        (fits && same_validators(&self.headers, &head.headers)).then_some(body)
    }

    /// Asks for it all again, and compares what has been given so far.
    async fn by_checksum(&self, proof: Proof) -> Result<(Incoming, Bytes), Failure> {
        let (head, mut body) = self.servers.send(self.call.clone()).await?.into_parts();
        if head.status != self.status {
            return Err(Failure::Status(head.status));
        }
        let agree = [CONTENT_LENGTH, CONTENT_RANGE, CONTENT_ENCODING]
            .iter()
            .all(|name| head.headers.get(name) == self.headers.get(name));
        if !agree || (proof == Proof::Validators && !same_validators(&self.headers, &head.headers))
        {
            return Err(Failure::Changed);
        }
        let (mut left, mut checksum, mut chunk) = (self.given, Hasher::new(), Bytes::new());
        while left > 0 {
            let frame = body.frame().await.ok_or(Failure::Changed)?;
            chunk =
                frame.map_err(|error| Failure::connection(&error))?.into_data().unwrap_or_default();
            let known = chunk.split_to(left.min(chunk.len() as u64) as usize);
            checksum.update(&known);
            left -= known.len() as u64;
        }
        (checksum.finalize() == self.checksum.clone().finalize())
            .then_some((body, chunk))
            .ok_or(Failure::Changed)
    }
}

impl Standby for Replay {
    fn note(&mut self, chunk: &[u8]) {
        self.given += chunk.len() as u64;
        self.checksum.update(chunk);
    }

    fn take_over(&mut self, proof: Proof) -> BoxFuture<'_, Result<(Incoming, Bytes), Failure>> {
        Box::pin(async move {
            self.tries_left = self.tries_left.checked_sub(1).ok_or(Failure::Gap)?;
            match self.by_range().await {
                Some(body) => Ok((body, Bytes::new())),
                None => self.by_checksum(proof).await,
            }
        })
    }
}
