//! What lets an edge stand alone before a real site.

mod backups;
mod bucket;
mod compression;
mod front;
mod http3;
pub mod recipes;
mod rules;
mod websockets;

use std::io::Read;

use bytes::Bytes;

use crate::support::Reply;

/// Text that shrinks to about half.
pub fn prose(seed: u64, length: usize) -> Bytes {
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(|| random.digit(16) as u8).take(length).collect()
}

/// The body without its content coding.
pub fn decoded(reply: &Reply) -> Vec<u8> {
    let (body, mut plain) = (&reply.body[..], Vec::new());
    match &*reply.header("content-encoding") {
        "gzip" => flate2::read::GzDecoder::new(body).read_to_end(&mut plain),
        "br" => brotli::Decompressor::new(body, 4096).read_to_end(&mut plain),
        "zstd" => zstd::Decoder::new(body).unwrap().read_to_end(&mut plain),
        _ => return body.into(),
    }
    .unwrap();
    plain
}
