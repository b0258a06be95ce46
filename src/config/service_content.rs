//! A service's keys for what edges read in its bodies, and for fetching ahead.

use std::num::NonZeroU16;

use super::names::SHARDS;
use super::{Fault, FromText, Table};

#[derive(Debug, Clone, Default)]
pub struct ServiceContent {
    pub esi: bool,
    pub content_steering: bool,
    /// With `shard_links`, how many names its pages' objects are spread over.
    pub shards: Option<NonZeroU16>,
    pub prefetch: Vec<Prefetch>,
    /// The prefetches that one edge may start in a second.
    pub prefetch_budget: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Prefetch {
    Media,
    Page,
    Pattern,
}

impl ServiceContent {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let (has_links, shards) =
            (table.or("shard_links", false)?, table.within("shards", 1..=SHARDS)?);
        if shards.is_some() && !has_links {
            return Err(table.fault(
                "shards",
                "`shards` does nothing alone",
                "add `shard_links = true`, or remove it",
            ));
        }
        Ok(Self {
            esi: table.or("esi", false)?,
            content_steering: table.or("content_steering", false)?,
            shards: NonZeroU16::new(shards.unwrap_or(SHARDS)).filter(|_| has_links),
            prefetch: table.list("prefetch")?,
            prefetch_budget: table.within("prefetch_budget", 1..=100_000)?.unwrap_or(100),
        })
    }

    /// Whether its origin must be asked for plain bodies.
    pub fn reads_bodies(&self) -> bool {
        self.esi
            || self.content_steering
            || self.shards.is_some()
            || self.prefetch.iter().any(|&method| method != Prefetch::Pattern)
    }

    pub fn is_used(&self) -> bool {
        self.reads_bodies() || !self.prefetch.is_empty()
    }
}

impl Prefetch {
    pub fn name(self) -> &'static str {
        ["media", "page", "pattern"][self as usize]
    }
}

impl FromText for Prefetch {
    const KIND: &'static str = "a way to prefetch";
    const FIX: &'static str = "list any of \"media\", \"page\" and \"pattern\"";

    fn from_text(text: &str) -> Option<Self> {
        [Self::Media, Self::Page, Self::Pattern]
            .into_iter()
            .find(|method| method.name().eq_ignore_ascii_case(text))
    }
}
