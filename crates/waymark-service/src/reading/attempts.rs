//! Tries a block's places in order, without letting one that hangs hold up the rest.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};

use crate::Fault;

/// Long enough that a sound origin is seldom doubled, and short enough that several get their turn
/// before an IPFS client gives up.
const HEAD_START: Duration = Duration::from_secs(2);

/// What the first attempt to find something finds, or else the last fault. Each starts when an
/// earlier one fails, or has had its head start.
pub(super) async fn first_found<T>(
    attempts: Vec<impl Future<Output = Result<Option<T>, Fault>>>,
) -> Result<Option<T>, Fault> {
    let mut waiting = attempts.into_iter();
    let mut running = FuturesUnordered::new();
    let mut outcome = Ok(None);
    loop {
        running.extend(waiting.next());
        match tokio::time::timeout(HEAD_START, running.next()).await {
            Ok(Some(Ok(Some(found)))) => return Ok(Some(found)),
            Ok(Some(Err(fault))) => {
                tracing::debug!(fault = fault.chain(), "a copy failed");
                outcome = Err(fault);
            }
            Ok(None) => return outcome,
            Ok(Some(Ok(None))) | Err(_) => {}
        }
    }
}
