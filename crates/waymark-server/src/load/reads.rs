//! What a read is charged: the memory of its answer, until the client has taken it.

use std::sync::Arc;

use axum::{
    body::{Body, HttpBody},
    extract::Request,
    http::{Method, request::Parts},
    middleware::Next,
    response::{IntoResponse, Response},
};
use futures_util::TryStreamExt;

use super::{Budget, Load, Share, share_of};
use crate::{exchange::Exchange, request::content_length, site_host::SiteHost};

/// The limit on connections bounds these well enough, and they never wait.
const FREE_BYTES: u64 = 32 << 10;
/// What a long answer holds at a time: a piece of a blob, or a block and the next.
const STREAM_BYTES: u64 = 2 << 20;

impl Load {
    /// An answer's size is known only once it is made. If it then does not fit, it is thrown away
    /// and made again when there is room, so that requests hold nothing while they wait.
    pub(super) async fn read(
        &self,
        memory: &Budget,
        exchange: &Exchange,
        request: Request,
        next: Next,
    ) -> Response {
        let (head, _) = request.into_parts();
        let mut response = self.make(exchange, &head, next.clone()).await;
        let needed = held_by(&response);
        if needed <= FREE_BYTES || head.method == Method::HEAD {
            return response;
        }
        let share = Arc::new(share_of(memory, exchange));
        if !share.try_raise_to(needed) {
            drop(response);
            if let Err(problem) = share.raise_to(needed, self.0.limits.max_wait).await {
                return problem.into_response();
            }
            response = self.make(exchange, &head, next).await;
            share.set(held_by(&response));
        }
        exchange.keep(Arc::clone(&share));
        response.map(|body| with_large_blocks_charged(body, share))
    }

    async fn make(&self, exchange: &Exchange, head: &Parts, next: Next) -> Response {
        let slot = is_list(head).then(|| share_of(&self.0.list_slots, exchange));
        if let Some(slot) = &slot
            && let Err(problem) = slot.raise_to(1, self.0.limits.max_wait).await
        {
            return problem.into_response();
        }
        next.run(Request::from_parts(head.clone(), Body::empty())).await
    }
}

/// Lists of entities and of versions, also on the web page, can take megabytes while they are made.
/// So can a block that is shown as JSON.
fn is_list(head: &Parts) -> bool {
    if head.extensions.get::<SiteHost>().is_some() {
        return false;
    }
    let uri = &head.uri;
    if uri.path().starts_with("/dag/") {
        return true;
    }
    match uri.path().strip_prefix("/entities") {
        Some(rest) => rest.is_empty() || rest.ends_with("/versions"),
        None => uri.path() == "/" && uri.query().is_some(),
    }
}

fn held_by(response: &Response) -> u64 {
    let streamed = || content_length(response.headers()).unwrap_or(u64::MAX).min(STREAM_BYTES);
    response.body().size_hint().exact().unwrap_or_else(streamed)
}

/// A file or a CAR may turn out to have blocks that are larger than a stream usually holds.
fn with_large_blocks_charged(body: Body, share: Arc<Share>) -> Body {
    if body.size_hint().exact().is_some() {
        return body;
    }
    let mut charged = STREAM_BYTES;
    Body::from_stream(body.into_data_stream().inspect_ok(move |chunk| {
        if chunk.len() as u64 > charged {
            charged = chunk.len() as u64;
            share.set(charged);
        }
    }))
}
