//! `esi`: the response to a request for a template.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, StatusCode};

use super::assembly::{Assembler, Page, is_template};
use super::sharing::Sharing;
use crate::edge::pipeline::answer::Answer;
use crate::edge::pipeline::content::{Content, Stream};
use crate::edge::pipeline::visit::Visit;
use crate::edge::upstream::Failure;

/// The head has to say whether the page is private. It waits this long for the fragments to tell, and
/// then says that it is.
const HEAD_WAITS: Duration = Duration::from_millis(250);

pub fn applies(visit: &Visit, response: &HeaderMap) -> bool {
    visit.service().content.esi && is_template(response)
}

pub async fn assemble(
    assembler: &Arc<Assembler>,
    visit: &Arc<Visit>,
    mut answer: Answer,
) -> Answer {
    let page = Page::new(assembler.clone(), visit.clone());
    if visit.method == Method::HEAD || matches!(answer.response.status().as_u16(), 204 | 304) {
        page.limit(Sharing::Private);
    } else {
        match body(&page, &mut answer).await {
            Ok(content) => *answer.response.body_mut() = content,
            Err(failure) => return Answer::error(StatusCode::BAD_GATEWAY, failure.public().1),
        }
    }
    page.sharing().label(answer.response.headers_mut());
    Answer { object: None, ..answer }
}

async fn body(page: &Arc<Page>, template: &mut Answer) -> Result<Content, Failure> {
    let mut rest = page.begin(template).await?;
    let (mut ready, mut is_whole) = (Vec::new(), false);
    let gather = async {
        while let Some(piece) = rest.try_next().await? {
            ready.push(piece);
        }
        is_whole = true;
        Ok::<_, Failure>(())
    };
    // A timer is set only if something has to be waited for.
    let waited = async { tokio::time::timeout(HEAD_WAITS, page.until_private()).await.ok() };
    tokio::select! {
        biased;
        result = gather => result?,
        _ = waited.fuse() => page.limit(Sharing::Private),
    }
    Ok(match is_whole {
        true => Content::Whole(ready.concat().into()),
        false => Stream::Made(
            stream::iter(ready)
                .map(Ok)
                .chain(rest)
                .try_filter(|it| std::future::ready(!it.is_empty()))
                .boxed(),
        )
        .into(),
    })
}
