//! The reads that come before an answer's headers, and so decide its status.
//!
//! IPFS clients take a 503 or a silence to be about the whole host, and stop asking it. So a block
//! that cannot be had is a 404, and soon, unless the service itself is in trouble.

use std::{fmt::Display, pin::pin, sync::Arc, time::Duration};

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use bytes::Bytes;
use tokio::time::timeout;
use waymark_block::{Digest, Link};
use waymark_dag::read::{BlockSource, ReadError};
use waymark_service::{BlockBytes, Fault, PublishedManifest, RefusalName, Service};

use crate::reply::Problem;

/// boxo waits ten seconds for headers, and the link takes some of them.
const ORIGIN_PATIENCE: Duration = Duration::from_secs(8);

/// Gives published blocks, or the answer to send in their place.
pub(super) struct Source {
    pub(super) service: Service,
    /// Whether the request forbids asking an origin.
    only_if_cached: bool,
}

impl Source {
    pub(super) fn for_request(service: Service, headers: &HeaderMap) -> Self {
        let lines = headers.get_all(header::CACHE_CONTROL).iter().flat_map(HeaderValue::to_str);
        let only_if_cached = lines
            .flat_map(|line| line.split(','))
            .any(|directive| directive.trim().eq_ignore_ascii_case("only-if-cached"));
        Self { service, only_if_cached }
    }

    /// A block of any size, as a stream.
    pub(super) async fn open(&self, block: &Digest) -> Result<BlockBytes, Problem> {
        let opened = self.judge(block, self.service.read_block(block)).await?;
        opened.ok_or_else(|| Problem::unpublished(block))
    }

    /// The manifest that `root` is or holds. A DAG that cannot be read is none.
    pub(super) async fn manifest(
        &self,
        root: &Link,
    ) -> Result<Option<Arc<PublishedManifest>>, Problem> {
        let search = async {
            match self.service.manifest(root).await {
                Ok(found) => Ok(found),
                Err(ReadError::Source(fault)) => Err(fault),
                Err(_) => Ok(None),
            }
        };
        self.judge(&root.digest, search).await
    }

    async fn judge<T>(
        &self,
        block: &Digest,
        read: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Problem> {
        if self.only_if_cached
            && block.inline_content().is_none()
            && !self.service.copies(block).await?.here
        {
            let message = format!("{block} is not held here; ask again without only-if-cached");
            return Err(Problem::new(
                StatusCode::PRECONDITION_FAILED,
                RefusalName::NotCached,
                message,
            ));
        }
        let mut read = pin!(read);
        let outcome = match timeout(ORIGIN_PATIENCE, &mut read).await {
            Ok(outcome) => outcome,
            // The read goes on meanwhile, since it may hold what the look-up needs.
            Err(_) => tokio::select! {
                outcome = &mut read => outcome,
                true = self.lies_elsewhere(block) => {
                    return Err(out_of_reach(block, "its origin is too slow"));
                }
            },
        };
        match outcome {
            Ok(found) => Ok(found),
            Err(fault) if self.service.is_block_at_fault(block, &fault).await => {
                Err(out_of_reach(block, fault.chain()))
            }
            Err(fault) => Err(fault.into()),
        }
    }

    async fn lies_elsewhere(&self, block: &Digest) -> bool {
        self.service.copies(block).await.is_ok_and(|copies| copies.elsewhere)
    }
}

impl BlockSource for Source {
    type Error = Problem;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>, Problem> {
        self.judge(&link.digest, self.service.get(link)).await
    }
}

fn out_of_reach(block: &Digest, cause: impl Display) -> Problem {
    tracing::error!(%block, fault = cause.to_string(), "a block cannot be served");
    Problem::not_found(format!("{block} is published here, but no copy of it can be read now"))
}
