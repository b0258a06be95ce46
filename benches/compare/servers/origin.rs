//! An nginx on the load generator's core, which has an object under every name.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};

use super::proxies::start_nginx;
use crate::client::Endpoint;
use crate::lab::{HTTP, Lab};
use crate::process::Process;

#[derive(Clone, Copy, PartialEq)]
pub enum Size {
    Tiny,
    Small,
    /// It compresses to about the size of `Small`.
    Text,
    Large,
    /// Of a video.
    Segment,
    /// Several slices.
    Huge,
    /// A template, which comes to `Small` five times.
    Page,
}

impl Size {
    pub fn folder(self) -> &'static str {
        match self {
            Self::Tiny => "/100b/",
            Self::Small => "/4k/",
            Self::Text => "/text/",
            Self::Large => "/1m/",
            Self::Segment => "/2m/",
            Self::Huge => "/5m/",
            Self::Page => "/page/",
        }
    }

    pub fn body(self) -> &'static [u8] {
        static NOISE: LazyLock<Vec<u8>> =
            LazyLock::new(|| std::iter::repeat_with(|| fastrand::u8(..)).take(5 << 20).collect());
        static TEXT: LazyLock<String> =
            LazyLock::new(|| data_encoding::HEXLOWER.encode(&NOISE[..4 << 10]));
        match self {
            Self::Text => TEXT.as_bytes(),
            Self::Tiny => &NOISE[..100],
            Self::Small => &NOISE[..4 << 10],
            Self::Large => &NOISE[..1 << 20],
            Self::Segment => &NOISE[..2_000_000],
            Self::Huge => &NOISE,
            Self::Page => {
                static PAGE: LazyLock<Vec<u8>> =
                    LazyLock::new(|| [b"<p>", Size::Small.body()].concat().repeat(5));
                &PAGE
            }
        }
    }
}

pub struct Origin {
    pub address: SocketAddr,
    /// How often it has been asked for its count, which counts too.
    polls: AtomicU64,
    _process: Process,
}

impl Origin {
    pub fn start(lab: &Lab) -> Result<Self> {
        let address = lab.address(HTTP);
        let mut locations = String::new();
        for size in [Size::Tiny, Size::Small, Size::Text, Size::Large, Size::Segment, Size::Huge] {
            let folder = size.folder();
            lab.write(&format!("origin{folder}body"), size.body())?;
            locations += &format!("location {folder} {{ try_files {folder}body =404; }}\n");
        }
        lab.write(
            "origin/page/body",
            (0..5).map(|n| format!("<p><esi:include src=\"/4k/{n}\"/>")).collect::<String>(),
        )?;
        locations += "location /page/ { try_files /page/body =404; add_header Cache-Control max-age=86400; add_header X-Object $request_uri; add_header Surrogate-Control 'content=\"ESI/1.0\"'; }";
        let root = lab.folder("origin")?;
        let config = format!(
            "server {{
                listen {address} backlog=4096;
                root {root};
                add_header Cache-Control max-age=86400;
                add_header X-Object $request_uri;
                location = /status {{ stub_status; }}
                {locations}
            }}"
        );
        let _process = start_nginx(lab, "origin", lab.cores.load, &config, address)?;
        Ok(Self { address, polls: AtomicU64::new(0), _process })
    }

    /// How many objects it has been asked for.
    pub fn requests(&self) -> Result<u64> {
        let status = Endpoint::plain(self.address).page("/status")?;
        let total = status.lines().nth(2).and_then(|line| line.split_whitespace().nth(2));
        let polls = self.polls.fetch_add(1, Relaxed) + 1;
        Ok(total.context("no count in nginx's status")?.parse::<u64>()? - polls)
    }
}
