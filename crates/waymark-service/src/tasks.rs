//! Hands work to other tasks and threads. The work keeps its caller's span, so that the log still
//! says which request it is for.

use tokio::task::JoinHandle;
use tracing::{Instrument, Span};
use waymark_ucan::Dialect;

use crate::Fault;

/// Starts `work` as a task that goes on if its caller is dropped.
pub(crate) fn spawn<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    tokio::spawn(work.in_current_span())
}

/// Starts `work` on a thread where it may block.
pub(crate) fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let span = Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work))
}

/// Whether a message of `bytes` is sure to be quick to decode and judge. In 1.0 a few bytes can be
/// a compressed flood or a costly policy.
pub(crate) fn is_light(dialect: Dialect, bytes: usize) -> bool {
    dialect == Dialect::V09 && bytes <= 4096
}

/// Runs `work` off the async threads, unless it is lighter than the hop would be.
pub(crate) async fn compute<T: Send + 'static>(
    is_light: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Fault> {
    if is_light { Ok(work()) } else { Ok(blocking(work).await?) }
}
