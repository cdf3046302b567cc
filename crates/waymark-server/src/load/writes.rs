//! What a write is charged: memory as its body arrives, and a slot once it has work to do.

use std::{sync::Arc, time::Duration};

use axum::{
    body::HttpBody,
    extract::Request,
    http::Version,
    middleware::Next,
    response::{IntoResponse, Response},
};
use tracing::Instrument;
use waymark_service::Fault;
use waymark_ucan::Weight;

use super::{Load, Share, share_of};
use crate::{exchange::Exchange, reply::Problem};

/// One byte of CBOR can be a value, which takes 100 once it is decoded, and is copied to check a signature.
const BYTES_PER_VALUE: u64 = 400;
/// As it came, as a block, decoded, as the text that was signed, and in the answer.
const COPIES: u64 = 6;
/// A message up to this size holds next to nothing while it waits.
const SMALL_BYTES: u64 = 64 << 10;
/// A larger one waits only as long as it takes to drop a client that has stalled.
const BRIEFLY: Duration = Duration::from_millis(2500);

/// One write's account. It is in the request's extensions.
#[derive(Clone)]
pub(crate) struct Charge(Arc<Shares>);

struct Shares {
    memory: Share,
    write_slot: Share,
    upload_slot: Share,
    max_wait: Duration,
    is_http2: bool,
}

impl Charge {
    /// Covers `needed` bytes for a message of which `arrived` bytes have come.
    pub(crate) async fn cover(&self, arrived: usize, needed: u64) -> Result<(), Problem> {
        let max_wait = self.0.max_wait;
        let patience = if arrived as u64 <= SMALL_BYTES { max_wait } else { max_wait.min(BRIEFLY) };
        self.0.memory.raise_to(needed, patience).await
    }

    /// Covers the decoding of a whole message of `arrived` bytes, and takes a slot for its work.
    pub(crate) async fn begin_work(&self, arrived: usize, weight: Weight) -> Result<(), Problem> {
        let needed = weight.bytes * COPIES + weight.values as u64 * BYTES_PER_VALUE;
        self.cover(arrived, needed).await?;
        self.0.memory.set(needed);
        self.0.write_slot.raise_to(1, self.0.max_wait).await
    }

    /// Takes a slot for a body that is stored as it arrives, and the `memory` that this needs.
    pub(crate) async fn begin_upload(&self, memory: u64) -> Result<(), Problem> {
        // In HTTP/2, bodies that wait unread fill the window that those under way need.
        let patience = if self.0.is_http2 { Duration::ZERO } else { self.0.max_wait };
        self.0.memory.raise_to(memory, patience).await?;
        self.0.upload_slot.raise_to(1, patience).await
    }

    /// From here on, only the answer is held.
    fn end_work(&self, answer: &Response) {
        self.0.write_slot.set(0);
        self.0.upload_slot.set(0);
        self.0.memory.set(answer.body().size_hint().lower());
    }
}

impl Load {
    pub(super) async fn write(
        &self,
        exchange: Arc<Exchange>,
        mut request: Request,
        next: Next,
    ) -> Response {
        let charge = Charge(Arc::new(Shares {
            memory: share_of(&self.0.message_memory, &exchange),
            write_slot: share_of(&self.0.write_slots, &exchange),
            upload_slot: share_of(&self.0.upload_slots, &exchange),
            max_wait: self.0.limits.max_wait,
            is_http2: request.version() == Version::HTTP_2,
        }));
        request.extensions_mut().insert(charge.clone());
        let write = async move {
            let response = next.run(request).await;
            charge.end_work(&response);
            exchange.keep(charge);
            response
        };
        // A caller who hangs up neither stops a write half way nor frees what it still takes.
        match tokio::spawn(write.in_current_span()).await {
            Ok(response) => response,
            Err(error) => Problem::from(Fault::from(error)).into_response(),
        }
    }
}
