//! HTTPS: which certificate is served, and the handshake.
//!
//! A certificate is replaced only by one that is whole. Connections that are open keep the old one.

mod acme;
mod certificate;
mod files;

use std::{
    convert::Infallible,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::{Router, http::header};
use rustls::server::Acceptor;
use tokio::{io::AsyncWriteExt, net::TcpStream, sync::watch};
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};
use url::Url;
use waymark_service::RefusalName;

use self::{acme::Acme, certificate::Certificate, files::Files};
use crate::reply::Problem;

const HTTP2: &[u8] = b"h2";
const HTTP1: &[u8] = b"http/1.1";
/// The first byte that a TLS client sends.
const HANDSHAKE_RECORD: u8 = 22;

/// A certificate and its source, for [`serve_tls`](crate::serve_tls). Clones share both.
#[derive(Clone)]
pub struct Tls {
    source: Arc<Source>,
    served: Served,
}

enum Source {
    Files(Files),
    Acme(Acme),
}

/// The certificate in use. There is none until ACME has issued the first.
type Served = watch::Sender<Option<Arc<Certificate>>>;

/// Why there is no certificate to serve.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// A file cannot be read or written, or does not hold what it should.
    #[error("{}: {reason}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// No authority would issue a certificate for this public URL.
    #[error("ACME needs a public URL with https:// and a host name, and {0} is not one")]
    NoHostName(Url),
}

/// A connection after its handshake.
pub(crate) enum Accepted {
    Http2(TlsStream<TcpStream>),
    Http1(TlsStream<TcpStream>),
    /// The authority has seen its answer, which is all that it came for.
    Challenge,
    /// The client does not speak TLS.
    Plain(TcpStream),
}

impl Tls {
    /// Serves the PEM chain in `certificate` with the PEM key in `key`, and reads both again when
    /// they change. Clients will expect the certificate to name the host of `public_url`.
    pub fn from_files(certificate: &Path, key: &Path, public_url: &Url) -> Result<Self, TlsError> {
        let files = Files::new(certificate, key, public_url);
        let served = Served::new(None);
        files.load(&served)?;
        Ok(Self { source: Arc::new(Source::Files(files)), served })
    }

    /// Serves certificates for the host of `public_url` from the ACME authority at `directory`,
    /// whose terms this accepts. The account and the certificate are kept under `folder`.
    pub fn from_acme(directory: &Url, folder: &Path, public_url: &Url) -> Result<Self, TlsError> {
        let acme = Acme::new(directory, folder, public_url)?;
        let served = Served::new(acme.stored().map(Arc::new));
        Ok(Self { source: Arc::new(Source::Acme(acme)), served })
    }

    /// Reads the files now, without waiting for the next look at them. After an error, the old
    /// certificate is still served. With ACME there is nothing to read.
    pub async fn reload(&self) -> Result<(), TlsError> {
        match &*self.source {
            Source::Files(files) => files.reload(&self.served).await,
            Source::Acme(_) => Ok(()),
        }
    }

    /// Whether there is a certificate now, and it names the host of `url`.
    pub fn names(&self, url: &Url) -> bool {
        self.served.borrow().as_deref().is_some_and(|certificate| certificate.names(url))
    }

    pub(crate) async fn keep_current(&self) -> Infallible {
        match &*self.source {
            Source::Files(files) => files.watch(&self.served).await,
            Source::Acme(acme) => acme.renew(&self.served).await,
        }
    }

    pub(crate) async fn accept(&self, socket: TcpStream) -> io::Result<Accepted> {
        let mut first = [0];
        socket.peek(&mut first).await?;
        if first != [HANDSHAKE_RECORD] {
            return Ok(Accepted::Plain(socket));
        }
        let handshake = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        if let Source::Acme(acme) = &*self.source
            && let Some(answer) = acme.answer_to(&handshake.client_hello())
        {
            handshake.into_stream(answer).await?.shutdown().await?;
            return Ok(Accepted::Challenge);
        }
        let stream = handshake.into_stream(self.certificate().await?.config()).await?;
        Ok(match stream.get_ref().1.alpn_protocol() {
            Some(HTTP2) => Accepted::Http2(stream),
            _ => Accepted::Http1(stream),
        })
    }

    /// A client that comes during the first order waits for it.
    async fn certificate(&self) -> io::Result<Arc<Certificate>> {
        let mut served = self.served.subscribe();
        let certificate = served.wait_for(Option::is_some).await.map_err(io::Error::other)?;
        certificate.clone().ok_or_else(|| io::Error::other("there is no certificate"))
    }
}

impl TlsError {
    fn file(path: &Path, reason: impl ToString) -> Self {
        Self::File { path: path.to_owned(), reason: reason.to_string() }
    }
}

/// What a client gets for plain HTTP, so that it need not guess why it was hung up on.
pub(crate) fn plain_refusal() -> Router {
    Router::new().fallback(async || {
        let message = "this port speaks HTTPS; use an https:// URL";
        ([(header::CONNECTION, "close")], Problem::bad_request(RefusalName::HttpsRequired, message))
    })
}
