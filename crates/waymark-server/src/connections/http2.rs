//! HTTP/2, held to the limits of HTTP/1.1. Routes see the same requests over both.

use std::{pin::pin, time::Duration};

use axum::{
    Router,
    http::{HeaderValue, Request, StatusCode, Uri, header},
};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::sleep,
};

use super::{Connection, MAX_HEADER_BYTES, MAX_HEADERS};
use crate::{activity::Metered, sites::Hosts};

/// Bounds the work and the buffers of one socket. boxo asks for 64 blocks at once.
const MAX_STREAMS: u32 = 100;
/// What a client may send ahead: about as much as the kernel takes for one HTTP/1.1 upload.
const CONNECTION_WINDOW: u32 = 4 << 20;
/// Less than the connection's, so that a request whose body waits does not stop the others.
const STREAM_WINDOW: u32 = 2 << 20;
/// For requests that were on their way when the client was told to leave.
const LINGER: Duration = Duration::from_secs(2);

impl Connection {
    pub(super) async fn serve_http2(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let service = service_fn(|mut request: Request<Incoming>| {
            name_host_in_header(&mut request);
            if request.headers().len() > MAX_HEADERS {
                let refusal =
                    Router::new().fallback(async || StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE);
                return self.answer(&Hosts::alike(refusal), request);
            }
            self.answer(&self.routes, request)
        });
        let connection = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_header_list_size(MAX_HEADER_BYTES)
            .max_concurrent_streams(MAX_STREAMS)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_stream_window_size(STREAM_WINDOW)
            .serve_connection(TokioIo::new(Metered::new(stream, &self.activity)), service);
        let mut connection = pin!(connection);
        // hyper has no timeout for headers here. Until they are whole, there is no request.
        tokio::select! {
            _ = &mut connection => return,
            () = self.activity.idle_for(self.header_timeout) => {}
            () = self.told_to_stop() => {}
        }
        connection.as_mut().graceful_shutdown();
        // hyper would wait for the client's consent for ever.
        let quiet = async {
            sleep(LINGER).await;
            self.activity.idle_for(LINGER).await;
        };
        tokio::select! {
            _ = connection => {}
            () = quiet => {}
        }
    }
}

/// HTTP/2 names the host in `:authority`, which arrives as a part of the URI and outranks any `Host`.
fn name_host_in_header<B>(request: &mut Request<B>) {
    let authority = request.uri().authority();
    if let Some(host) = authority.and_then(|host| HeaderValue::from_str(host.as_str()).ok()) {
        request.headers_mut().insert(header::HOST, host);
    }
    if let Some(path) = request.uri().path_and_query() {
        *request.uri_mut() = Uri::from(path.clone());
    }
}

#[cfg(test)]
mod tests {
    use axum::{
        body::{Body, Bytes},
        http::{HeaderMap, Response},
        routing::get,
    };
    use hyper::client::conn::http2::{Builder, SendRequest};
    use tokio::{
        io::{AsyncWriteExt, DuplexStream},
        sync::watch,
        task::JoinHandle,
        time::timeout,
    };

    use super::*;
    use crate::activity::Activity;

    const TIMEOUT: Duration = Duration::from_millis(300);
    const PATIENCE: Duration = Duration::from_secs(60);
    const LARGE: usize = 1 << 20;
    /// The client's greeting, and its empty settings.
    const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

    struct Served {
        task: JoinHandle<()>,
        stop: watch::Sender<()>,
    }

    fn serve(header_timeout: Duration) -> (DuplexStream, Served) {
        let host = async |uri: Uri, headers: HeaderMap| format!("{:?} {uri}", headers["host"]);
        let routes =
            Router::new().route("/host", get(host)).route("/large", get(async || vec![7; LARGE]));
        let (near, far) = tokio::io::duplex(1 << 16);
        let (stop, stopping) = watch::channel(());
        let connection = Connection {
            routes: Hosts::alike(routes),
            peer: [127, 0, 0, 1].into(),
            proxies: Default::default(),
            header_timeout,
            stall_timeout: PATIENCE,
            activity: Activity::new(),
            stopping,
        };
        let task = tokio::spawn(async move { connection.serve_http2(far).await });
        (near, Served { task, stop })
    }

    async fn connect(stream: DuplexStream) -> SendRequest<Body> {
        let mut builder = Builder::new(TokioExecutor::new());
        builder.initial_stream_window_size(1 << 14);
        let (client, connection) = builder.handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        client
    }

    async fn read(response: Response<Incoming>) -> Bytes {
        axum::body::to_bytes(Body::new(response.into_body()), LARGE).await.unwrap()
    }

    #[tokio::test]
    async fn routes_see_the_authority_as_the_host_header() {
        let (stream, _served) = serve(PATIENCE);
        let request = Request::get("https://waymark.example:8443/host?a=b").body(Body::empty());
        let response = connect(stream).await.send_request(request.unwrap()).await.unwrap();
        assert_eq!(read(response).await, r#""waymark.example:8443" /host?a=b"#);
    }

    #[tokio::test]
    async fn a_request_past_the_bound_on_streams_waits_for_another_to_end() {
        let (stream, _served) = serve(PATIENCE);
        let mut client = connect(stream).await;
        let request = || Request::get("https://waymark.example/large").body(Body::empty()).unwrap();
        let mut unread = Vec::new();
        for _ in 0..MAX_STREAMS {
            unread.push(client.send_request(request()).await.unwrap());
        }

        let mut one_more = pin!(client.send_request(request()));

        assert!(timeout(TIMEOUT, &mut one_more).await.is_err());
        unread.pop();
        assert_eq!(timeout(PATIENCE, one_more).await.unwrap().unwrap().status(), 200);
    }

    #[tokio::test]
    async fn a_connection_that_brings_no_whole_request_is_closed() {
        // A HEADERS frame with `:method: GET`, and without the flag that ends the headers.
        let unfinished = [PREFACE, b"\0\0\x01\x01\0\0\0\0\x01\x82"].concat();
        let stall = async |sent: &[u8]| {
            let (mut stream, served) = serve(TIMEOUT);
            let started = std::time::Instant::now();
            stream.write_all(sent).await.unwrap();
            timeout(PATIENCE, served.task).await.unwrap().unwrap();
            assert!(started.elapsed() >= TIMEOUT, "it was closed for another reason");
        };
        tokio::join!(stall(b""), stall(&PREFACE[..10]), stall(PREFACE), stall(&unfinished));
    }

    #[tokio::test]
    async fn a_slow_reader_gets_its_whole_answer_after_a_stop() {
        let (stream, served) = serve(PATIENCE);
        let mut client = connect(stream).await;
        let request = Request::get("https://waymark.example/large").body(Body::empty());
        let response = client.send_request(request.unwrap()).await.unwrap();

        served.stop.send_replace(());
        sleep(LINGER + TIMEOUT).await;

        assert!(!served.task.is_finished());
        assert_eq!(read(response).await.len(), LARGE);
        timeout(PATIENCE, served.task).await.unwrap().unwrap();
    }
}
