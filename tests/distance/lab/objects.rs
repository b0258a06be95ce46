//! An origin with an object under every name, and a client that checks what it gets.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http_body_util::BodyExt;

use super::site::Site;
use crate::support::{Fetch, Origin, noise, reply};

#[derive(Clone, Copy)]
pub enum Size {
    /// 4 kB, which is one packet.
    Small,
    /// 100 MB.
    Large,
}

impl Size {
    pub fn body(self) -> Bytes {
        static LARGE: LazyLock<Bytes> = LazyLock::new(|| noise(1, 1_000_000).repeat(100).into());
        match self {
            Self::Small => noise(0, 4000),
            Self::Large => LARGE.clone(),
        }
    }

    fn folder(self) -> &'static str {
        match self {
            Self::Small => "/small/",
            Self::Large => "/large/",
        }
    }
}

#[derive(Clone)]
pub struct Object {
    pub service: &'static str,
    pub size: Size,
    /// At the origin.
    pub path: String,
}

impl Object {
    /// One that nobody has asked for.
    pub fn new(service: &'static str, size: Size) -> Self {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        Self { service, size, path: format!("{}{}", size.folder(), SERIAL.fetch_add(1, Relaxed)) }
    }

    /// Its path at a router or cache that is asked by address.
    pub fn public_path(&self) -> String {
        format!("/{}{}", self.service, self.path)
    }
}

/// Whatever is not a large object is a small one.
pub async fn origin(site: &Site, address: SocketAddr) -> Origin {
    let origin = Origin::start_at(address, async |request| {
        let large = request.uri().path().starts_with(Size::Large.folder());
        let size = if large { Size::Large } else { Size::Small };
        reply(200, &[("cache-control", "max-age=3600"), ("etag", "\"1\"")], size.body())
    });
    site.within(origin).await
}

/// Fails unless the answer is 200 with the right bytes.
pub async fn download(client: &Site, fetch: Fetch, size: Size) -> Result<()> {
    let mut expected = size.body();
    let (head, mut body) = client.within(fetch.open()).await?.into_parts();
    ensure!(head.status == 200, "{}", head.status);
    while let Some(frame) = body.frame().await {
        let data = frame?.into_data().unwrap_or_default();
        ensure!(expected.starts_with(&data), "wrong bytes");
        expected = expected.slice(data.len()..);
    }
    ensure!(expected.is_empty(), "{} bytes are missing", expected.len());
    Ok(())
}
