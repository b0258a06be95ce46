//! `media`: the segments that follow the one that a player asks for.

use std::sync::Arc;

use parking_lot::Mutex;
use url::Url;

use super::runner::{Runner, Wanted};
use crate::caching::personal::has_type;
use crate::config::Prefetch;
use crate::content::hls::MediaPlaylist;
use crate::content::manifest::{MAX_BYTES, Manifest};
use crate::content::{dash, numbering};
use crate::edge::pipeline::answer::Answer;
use crate::edge::pipeline::visit::Visit;
use crate::placement::KeyId;
use crate::recent::Recent;

const AHEAD: usize = 3;
const KEPT_BYTES: usize = 32 << 20;
const LINK_BYTES: usize = 128;
/// Manifests that are being read. Past it, one is not.
const MAX_READERS: usize = 8;

pub struct Media {
    runner: Arc<Runner>,
    /// What follows each segment. Nothing follows the last.
    links: Mutex<Recent<KeyId, Option<Wanted>>>,
    readers: Arc<tokio::sync::Semaphore>,
}

impl Media {
    pub fn new(runner: Arc<Runner>) -> Self {
        Self {
            runner,
            links: Recent::new(KEPT_BYTES).into(),
            readers: Arc::new(tokio::sync::Semaphore::new(MAX_READERS)),
        }
    }

    pub fn follow(&self, visit: &Visit) {
        let mut id = visit.id;
        for _ in 0..AHEAD {
            let Some(Some(next)) = self.links.lock().get(&id).cloned() else { return };
            id = visit.settings.services.key_id(visit.service, &next.key);
            self.runner.want(visit, &next, Prefetch::Media);
        }
    }

    /// For a segment whose manifest went through another edge, or does not list it.
    pub fn guess(&self, visit: &Visit, answer: &Answer) {
        let path = visit.key.split('?').next().unwrap_or_default();
        let is_segment = [".ts", ".m4s", ".cmfv", ".cmfa"].iter().any(|it| path.ends_with(it))
            || has_type(answer.response.headers(), &["video/mp2t", "video/iso.segment"]);
        if is_segment
            && answer.object.is_some()
            && self.links.lock().get(&visit.id).is_none()
            && let Some(key) = numbering::next_file(&visit.key)
        {
            self.runner.want(visit, &Wanted { key: key.into(), by: None }, Prefetch::Media);
        }
    }

    /// Reads the manifest as it goes by.
    pub fn read(self: &Arc<Self>, visit: &Arc<Visit>, kind: Manifest, answer: &mut Answer) {
        let (media, visit, mut text) = (self.clone(), visit.clone(), Vec::new());
        answer.filter(move |chunk| {
            match &chunk {
                Some(chunk) if text.len() <= MAX_BYTES => text.extend_from_slice(chunk),
                None if text.len() <= MAX_BYTES
                    && let Ok(turn) = media.readers.clone().try_acquire_owned() =>
                {
                    let (media, visit, text) =
                        (media.clone(), visit.clone(), std::mem::take(&mut text));
                    tokio::task::spawn_blocking(move || {
                        (media.learn(&visit, kind, &String::from_utf8_lossy(&text)), turn)
                    });
                }
                _ => {}
            }
            chunk.unwrap_or_default()
        });
    }

    fn learn(&self, visit: &Visit, kind: Manifest, text: &str) -> Option<()> {
        let url = visit.address.url()?;
        match kind {
            // It names every representation, and only an initialization segment shows which is played.
            Manifest::Dash => {
                dash::tracks(text, &url).into_iter().for_each(|track| drop(self.link(visit, track)))
            }
            Manifest::Hls => {
                let MediaPlaylist { segments, is_live } = MediaPlaylist::parse(text);
                let track =
                    self.link(visit, segments.iter().filter_map(|it| url.join(it).ok()).collect());
                let first = if is_live { track.len().saturating_sub(AHEAD) } else { 0 };
                track[first..]
                    .iter()
                    .take(AHEAD)
                    .for_each(|it| self.runner.want(visit, it, Prefetch::Media));
            }
        }
        Some(())
    }

    fn link(&self, visit: &Visit, track: Vec<Url>) -> Vec<Wanted> {
        let track: Vec<_> = track.iter().filter_map(|url| Wanted::of(visit, url)).collect();
        for (nth, segment) in track.iter().enumerate().filter(|_| track.len() > 1) {
            let (id, next) = (
                visit.settings.services.key_id(visit.service, &segment.key),
                track.get(nth + 1).cloned(),
            );
            self.links.lock().insert(id, next, LINK_BYTES + segment.key.len());
        }
        track
    }
}
