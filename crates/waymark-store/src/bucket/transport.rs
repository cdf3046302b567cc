//! Requests to a bucket. They may take any time, and are given up only when they stall.

use std::{io, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use object_store::{
    Certificate, ClientConfigKey, ClientOptions, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
        HttpService, ReqwestConnector,
    },
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::Result;

/// A body up to this size crosses any link in moments.
pub(super) const SMALL_BYTES: usize = 64 << 10;
/// How long a request may make no progress, unless `AWS_READ_TIMEOUT` says otherwise.
const STALL: Duration = Duration::from_secs(30);
/// Bytes that the socket has taken may still be on their way, unseen. Each so many earn one more
/// stall's time, which is 68 KiB a second by default.
const UNSEEN_BYTES_PER_STALL: f64 = (2 << 20) as f64;

/// A client of `bucket`, with the endpoint, region and credentials of the `AWS_*` variables.
pub(super) fn connect(bucket: &str) -> Result<AmazonS3> {
    waymark_fetch::install_tls();
    let mut options = ClientOptions::new().with_timeout_disabled().with_read_timeout(STALL);
    for root in waymark_fetch::displaced_roots() {
        options = options.with_root_certificate(Certificate::from_der(root)?);
    }
    // Callers get a 503 and try again, so there is no use in holding them for long.
    let retry = RetryConfig { max_retries: 3, retry_timeout: STALL, ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::new()
        .with_client_options(options)
        .with_http_connector(Connector)
        .with_retry(retry)
        // Not every provider has DeleteObjects, and objects are deleted one at a time anyway.
        .with_disable_bulk_delete(true);
    // As the library's own `from_env`, which leaves no way to add roots.
    for (name, value) in std::env::vars_os() {
        if let (Some(name), Some(value)) = (name.to_str(), value.to_str())
            && name.starts_with("AWS_")
            && let Ok(setting) = name.to_ascii_lowercase().parse()
        {
            builder = builder.with_config(setting, value);
        }
    }
    Ok(builder.with_bucket_name(bucket).build()?)
}

#[derive(Debug)]
struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        // First, since it refuses any option that does not parse.
        let library = ReqwestConnector::default().connect(options)?;
        let sender = sender(options)
            .map_err(|error| object_store::Error::Generic { store: "S3", source: error.into() })?;
        let stall = duration(options, ClientConfigKey::ReadTimeout).unwrap_or(STALL);
        Ok(HttpClient::new(Transport { library, sender, stall }))
    }
}

/// The library's client sees an answer's progress, but not a request's: its read timeout runs from
/// the first byte sent until the answer starts. So large bodies go through a client of our own.
#[derive(Debug)]
struct Transport {
    library: HttpClient,
    sender: reqwest::Client,
    stall: Duration,
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if request.body().content_length() <= SMALL_BYTES {
            return self.library.execute(request).await;
        }
        let (progress, taken) = watch::channel(0);
        tokio::select! {
            answer = self.send(request, progress) => answer.map_err(|error| {
                let kind = if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Interrupted };
                HttpError::new(kind, error.without_url())
            }),
            () = self.stalled(taken) => {
                let error = io::Error::new(io::ErrorKind::TimedOut, "the request stalled");
                Err(HttpError::new(HttpErrorKind::Timeout, error))
            }
        }
    }
}

impl Transport {
    /// Counts in `progress` the bytes that the connection has taken.
    async fn send(
        &self,
        request: HttpRequest,
        progress: watch::Sender<usize>,
    ) -> reqwest::Result<HttpResponse> {
        let (head, body) = request.into_parts();
        let length = body.content_length();
        let pieces = body.into_data_stream().map_ok(in_pieces).try_flatten();
        let counted =
            pieces.inspect_ok(move |piece| progress.send_modify(|taken| *taken += piece.len()));
        let mut headers = head.headers;
        headers.insert(reqwest::header::CONTENT_LENGTH, length.into());
        let request = self.sender.request(head.method, head.uri.to_string()).headers(headers);
        let answer = request.body(reqwest::Body::wrap_stream(counted)).send().await?;

        let status = answer.status();
        let headers = answer.headers().clone();
        let mut response = HttpResponse::new(answer.bytes().await?.into());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }

    async fn stalled(&self, mut taken: watch::Receiver<usize>) {
        loop {
            let stalls = 1.0 + *taken.borrow_and_update() as f64 / UNSEEN_BYTES_PER_STALL;
            let patience = Duration::try_from_secs_f64(self.stall.as_secs_f64() * stalls);
            let patience = patience.unwrap_or(Duration::MAX);
            match timeout(patience, taken.changed()).await {
                Ok(Ok(())) => {}
                // The whole body is taken, and only the answer is left.
                Ok(Err(_)) => return sleep(patience).await,
                Err(_) => return,
            }
        }
    }
}

fn in_pieces(bytes: Bytes) -> impl stream::Stream<Item = Result<Bytes, HttpError>> {
    let starts = stream::iter((0..bytes.len()).step_by(SMALL_BYTES));
    starts.map(move |start| Ok(bytes.slice(start..bytes.len().min(start + SMALL_BYTES))))
}

/// A client that reaches the bucket as the library's does under `options`.
fn sender(options: &ClientOptions) -> reqwest::Result<reqwest::Client> {
    let value = |key: ClientConfigKey| options.get_config_value(&key);
    let is_on = |key: ClientConfigKey| {
        let value = value(key).unwrap_or_default().to_ascii_lowercase();
        ["1", "true", "on", "yes", "y"].contains(&value.as_str())
    };
    let roots = waymark_fetch::displaced_roots().map(reqwest::Certificate::from_der);
    let mut roots = roots.collect::<reqwest::Result<Vec<_>>>()?;
    let mut builder = reqwest::Client::builder()
        .user_agent(value(ClientConfigKey::UserAgent).unwrap_or_else(|| "waymark".to_owned()))
        .https_only(!is_on(ClientConfigKey::AllowHttp))
        .danger_accept_invalid_certs(is_on(ClientConfigKey::AllowInvalidCertificates))
        .connect_timeout(duration(options, ClientConfigKey::ConnectTimeout).unwrap_or(STALL));
    if is_on(ClientConfigKey::Http2Only) {
        builder = builder.http2_prior_knowledge();
    } else if is_on(ClientConfigKey::Http1Only) {
        builder = builder.http1_only();
    }
    if let Some(whole) = duration(options, ClientConfigKey::Timeout) {
        builder = builder.timeout(whole);
    }
    if let Some(proxy) = value(ClientConfigKey::ProxyUrl) {
        let excluded = value(ClientConfigKey::ProxyExcludes).unwrap_or_default();
        let proxy = reqwest::Proxy::all(proxy)?.no_proxy(reqwest::NoProxy::from_string(&excluded));
        builder = builder.proxy(proxy);
        if let Some(root) = value(ClientConfigKey::ProxyCaCertificate) {
            roots.push(reqwest::Certificate::from_pem(root.as_bytes())?);
        }
    }
    if is_on(ClientConfigKey::NoSystemCertificates) {
        builder.tls_certs_only(roots).build()
    } else {
        builder.tls_certs_merge(roots).build()
    }
}

fn duration(options: &ClientOptions, key: ClientConfigKey) -> Option<Duration> {
    humantime::parse_duration(&options.get_config_value(&key)?).ok()
}
