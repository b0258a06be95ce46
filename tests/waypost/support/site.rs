//! An origin whose content has editions, so that a test can tell an old copy from a new one.
//!
//! Words in the path choose the response: `large`, `vary`, `private`, `aged`, `surrogate`, `tagged`.

use std::convert::Infallible;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Response};
use tokio::sync::watch;

use super::{Origin, noise, reply};

pub struct Site {
    origin: Origin,
    state: watch::Sender<State>,
    sent: Arc<AtomicUsize>,
}

#[derive(Clone, Copy)]
struct State {
    edition: u32,
    mood: Mood,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Prompt,
    /// Chooses each response, and then sits on it.
    HoldsHeads,
    /// Stops halfway through each body.
    HoldsBodies,
    /// Answers 503.
    Failing,
}

impl Site {
    /// Three slices and a bit.
    pub const LARGE: usize = (3 << 20) + 1000;

    /// It starts at edition 1.
    pub async fn start() -> Self {
        let (state, watched) = watch::channel(State { edition: 1, mood: Mood::Prompt });
        let sent = Arc::new(AtomicUsize::new(0));
        let counter = sent.clone();
        let origin = Origin::start(move |request| {
            let (path, headers) = (request.uri().to_string(), request.headers().clone());
            let now = *watched.borrow();
            answer(path, headers, now, watched.clone(), counter.clone())
        });
        Self { origin: origin.await, state, sent }
    }

    pub fn body(path: &str, edition: u32) -> Bytes {
        let text = format!("{path} in edition {edition}");
        let seed = BuildHasherDefault::<DefaultHasher>::default().hash_one(&text);
        if path.contains("large") { noise(seed, Self::LARGE) } else { text.into() }
    }

    /// Changes every object.
    pub fn publish(&self, edition: u32) {
        self.state.send_modify(|state| state.edition = edition);
    }

    pub fn set(&self, mood: Mood) {
        self.state.send_modify(|state| state.mood = mood);
    }

    /// The bytes of all the bodies that it has begun to send.
    pub fn sent(&self) -> usize {
        self.sent.load(SeqCst)
    }
}

impl Deref for Site {
    type Target = Origin;

    fn deref(&self) -> &Origin {
        &self.origin
    }
}

async fn answer(
    path: String,
    request: HeaderMap,
    State { edition, mood }: State,
    mut state: watch::Receiver<State>,
    sent: Arc<AtomicUsize>,
) -> Response<Body> {
    if mood == Mood::Failing {
        return reply(503, &[], "failing");
    }
    let _ = state.wait_for(|state| state.mood != Mood::HoldsHeads).await;
    let etag = format!("\"{edition}\"");
    let lifetime =
        if path.contains("private") { "private" } else { "max-age=3600, stale-if-error=3600" };
    let mut headers = vec![("cache-control", lifetime), ("etag", &etag)];
    let by_word = [
        ("vary", ("vary", "accept-language")),
        ("aged", ("age", "1000")),
        ("surrogate", ("surrogate-key", "all red")),
        ("tagged", ("cache-tag", "all,blue")),
    ];
    headers.extend(by_word.iter().filter(|(word, _)| path.contains(word)).map(|(_, line)| *line));
    if request.get("if-none-match").is_some_and(|known| *known == etag) {
        return reply(304, &headers, "");
    }

    let whole = Site::body(&path, edition);
    let unchanged = request.get("if-range").is_none_or(|known| *known == etag);
    let range = range(&request, whole.len()).filter(|_| unchanged);
    let place =
        range.as_ref().map(|it| format!("bytes {}-{}/{}", it.start, it.end - 1, whole.len()));
    let mut rest = whole.slice(range.unwrap_or(0..whole.len()));
    sent.fetch_add(rest.len(), SeqCst);
    let length = rest.len().to_string();
    headers.extend([("content-length", &*length), ("accept-ranges", "bytes")]);
    headers.extend(place.as_deref().map(|place| ("content-range", place)));

    let first = rest.split_to(rest.len() / 2);
    let rest = async move {
        let _ = state.wait_for(|state| state.mood != Mood::HoldsBodies).await;
        rest
    };
    let body = stream::iter([first]).chain(stream::once(rest)).map(Ok::<_, Infallible>);
    reply(if place.is_some() { 206 } else { 200 }, &headers, Body::from_stream(body))
}

fn range(request: &HeaderMap, length: usize) -> Option<Range<usize>> {
    let field = request.get("range")?.to_str().ok()?;
    let (first, last) = field.strip_prefix("bytes=")?.split_once('-')?;
    let end = last.parse().map_or(length, |last: usize| length.min(last + 1));
    Some(first.parse().ok()?..end).filter(|range| !range.is_empty())
}
