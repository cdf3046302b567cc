//! How long a request may be silent, and which failures are tried again.

use std::{
    net::SocketAddr,
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use backon::{ExponentialBuilder, Retryable};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http_body_util::BodyExt;
use ipld_core::ipld::Ipld;
use reqwest::{Body, ClientBuilder, RequestBuilder, Response, StatusCode};
use tokio::{sync::Notify, time::sleep};
use url::Url;

use crate::{Error, Result};

/// 250 ms, a second, then four: enough to outlast a restart.
const RETRIES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(250))
    .with_factor(4.0)
    .with_max_times(3);
/// A service takes no more of an upload while it passes a part on to its bucket.
const UPLOAD_TIMEOUTS: u32 = 5;
/// A proof reads every byte that an index lists, and says nothing until it is done.
const LONG_TASK_TIMEOUTS: u32 = 30;
/// An upload shows its progress each time that the connection takes a piece.
const UPLOAD_PIECE_BYTES: usize = 64 << 10;

/// How to reach a service.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ConnectOptions {
    /// A request fails when the service says nothing for so long. An upload may stand still five
    /// times as long, and work such as a proof may take thirty times as long.
    pub timeout: Duration,
    /// Where to dial for the URL's host name, with no proxy. The certificate must still be for that name.
    pub address: Option<SocketAddr>,
}

impl Default for ConnectOptions {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(60), address: None }
    }
}

impl ConnectOptions {
    fn builder(self, url: &Url) -> ClientBuilder {
        let builder = waymark_fetch::client_for(url);
        match self.address {
            Some(address) => {
                builder.no_proxy().resolve(url.host_str().unwrap_or_default(), address)
            }
            None => builder,
        }
    }
}

/// The connections to one service.
#[derive(Debug, Clone)]
pub(crate) struct Transport {
    url: Url,
    options: ConnectOptions,
    /// Gives up when an answer's start, or its next bytes, take longer than the timeout.
    pub(crate) prompt: reqwest::Client,
    /// Has no timeout of its own, since the library's would count the time of an upload.
    unhurried: Arc<OnceLock<reqwest::Client>>,
}

impl Transport {
    pub(crate) fn new(url: &Url, options: ConnectOptions) -> Result<Self> {
        let prompt = options.builder(url).read_timeout(options.timeout).build()?;
        Ok(Self { url: url.clone(), options, prompt, unhurried: Arc::default() })
    }

    /// Connections to another server, with the same timeout.
    pub(crate) fn to(&self, url: &Url) -> Result<Self> {
        Self::new(url, ConnectOptions { address: None, ..self.options })
    }

    /// The answer to a GET, or `None` for a 404. It is tried once, so that a caller's retries can
    /// cover the body too.
    pub(crate) async fn get(&self, url: &str) -> Result<Option<Response>> {
        let response = self.prompt.get(url).send().await?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        succeeded(response).await.map(Some)
    }

    /// A POST of work that may take the service a long time.
    pub(crate) fn long_post(&self, url: &str) -> Result<RequestBuilder> {
        Ok(self
            .unhurried()?
            .post(url)
            .timeout(self.options.timeout.saturating_mul(LONG_TASK_TIMEOUTS)))
    }

    /// How long to ask for the receipt of long work, when sending it has taken `spent` in vain.
    pub(crate) fn patience_after(&self, spent: Duration) -> Duration {
        let timeout = self.options.timeout;
        spent.saturating_mul(2).clamp(timeout, timeout.saturating_mul(LONG_TASK_TIMEOUTS))
    }

    /// Sends `body` for as long as it keeps moving.
    pub(crate) async fn put(&self, url: &str, size: u64, body: Body) -> Result<()> {
        let progress = Arc::new(Notify::new());
        let moved = Arc::clone(&progress);
        let pieces = body.into_data_stream().map_ok(pieces_of).try_flatten();
        let body = Body::wrap_stream(pieces.inspect_ok(move |_| moved.notify_one()));
        let request = self.unhurried()?.put(url).header("content-length", size).body(body);
        let mut answer = pin!(async { succeeded(request.send().await?).await });
        let patience = self.options.timeout.saturating_mul(UPLOAD_TIMEOUTS);
        loop {
            tokio::select! {
                answer = &mut answer => return answer.map(|_| ()),
                () = progress.notified() => {}
                () = sleep(patience) => {
                    let seconds = patience.as_secs();
                    return Err(Error::Unavailable(format!("an upload stood still for {seconds} s")));
                }
            }
        }
    }

    fn unhurried(&self) -> Result<&reqwest::Client> {
        if let Some(client) = self.unhurried.get() {
            return Ok(client);
        }
        let client = self.options.builder(&self.url).build()?;
        Ok(self.unhurried.get_or_init(|| client))
    }
}

/// Runs `attempt` again after a failure that may pass. It must be safe to repeat.
pub(crate) async fn retried<T, F: Future<Output = Result<T>>>(
    attempt: impl FnMut() -> F,
) -> Result<T> {
    attempt.retry(RETRIES).when(Error::may_pass).await
}

/// As [`retried`], for a first request. If nothing listens, the address is likelier wrong than busy.
pub(crate) async fn retried_once_reached<T, F: Future<Output = Result<T>>>(
    attempt: impl FnMut() -> F,
) -> Result<T> {
    let is_unreached =
        |error: &Error| matches!(error, Error::Connection(cause) if cause.is_connect());
    attempt.retry(RETRIES).when(|error| error.may_pass() && !is_unreached(error)).await
}

/// Passes a 2xx on, and reads any other answer as an error.
pub(crate) async fn succeeded(response: Response) -> Result<Response> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let summary = format!("{status} from {}", response.url().path());
    match response.json::<Ipld>().await {
        Ok(problem) if matches!(problem.get("message"), Ok(Some(_))) => {
            Err(Error::refused(problem))
        }
        // These are what a proxy says while the service behind it is away.
        _ if matches!(status.as_u16(), 408 | 429 | 502..=504) => Err(Error::Unavailable(summary)),
        _ => Err(Error::Protocol(summary)),
    }
}

fn pieces_of(chunk: Bytes) -> impl Stream<Item = reqwest::Result<Bytes>> {
    let starts = (0..chunk.len()).step_by(UPLOAD_PIECE_BYTES);
    stream::iter(
        starts.map(move |at| Ok(chunk.slice(at..chunk.len().min(at + UPLOAD_PIECE_BYTES)))),
    )
}
