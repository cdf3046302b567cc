//! Certificates from an ACME authority, which checks our claim to the name by a TLS handshake on
//! the port that is open anyway (TLS-ALPN-01, RFC 8737).

use std::{
    convert::Infallible,
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::http::Request;
use backon::{BackoffBuilder, ExponentialBuilder};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, Error, HttpClient,
    Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::{ServerConfig, pki_types::PrivatePkcs8KeyDer, server::ClientHello};
use tokio::{sync::watch, time::sleep};
use url::Url;
use waymark_block::Digest;

use super::{
    Served, TlsError,
    certificate::{Certificate, config_for, with_key},
};

const CHALLENGE_PROTOCOL: &[u8] = b"acme-tls/1";
const ACCOUNT_FILE: &str = "account.json";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));
/// A timer stands still while the machine sleeps, so the clock is read at least this often.
const LONGEST_PAUSE: Duration = Duration::from_secs(60 * 60);
/// Five tries in the first hour, which is as many failures as Let's Encrypt allows.
const RETRIES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_secs(15))
    .with_factor(4.0)
    .with_max_delay(LONGEST_PAUSE)
    .without_max_times();

pub(super) struct Acme {
    directory: Url,
    name: String,
    folder: PathBuf,
    /// The handshake that the authority expects, while an order is open.
    answer: watch::Sender<Option<Arc<ServerConfig>>>,
}

impl Acme {
    pub(super) fn new(directory: &Url, folder: &Path, public_url: &Url) -> Result<Self, TlsError> {
        let (Some(name), "https") = (public_url.domain(), public_url.scheme()) else {
            return Err(TlsError::NoHostName(public_url.clone()));
        };
        // Each authority has its own folder, so that a trial's certificate is not served afterwards.
        let hash = hex::encode(&Digest::sha256(directory.as_str().as_bytes()).hash()[..4]);
        Ok(Self {
            folder: folder.join(format!("{}-{hash}", directory.domain().unwrap_or("authority"))),
            directory: directory.clone(),
            name: name.trim_end_matches('.').to_owned(),
            answer: watch::Sender::new(None),
        })
    }

    pub(super) fn stored(&self) -> Option<Certificate> {
        self.read(&self.certificate_file(), |pem| Certificate::from_pem(pem, pem))
    }

    pub(super) fn answer_to(&self, hello: &ClientHello<'_>) -> Option<Arc<ServerConfig>> {
        if hello.alpn()?.eq([CHALLENGE_PROTOCOL]) { self.answer.borrow().clone() } else { None }
    }

    pub(super) async fn renew(&self, served: &Served) -> Infallible {
        let time_left = || {
            let due = served.borrow().as_ref()?.renewal_time();
            due.duration_since(SystemTime::now()).ok()
        };
        let mut pauses = RETRIES.build();
        loop {
            if let Some(left) = time_left() {
                pauses = RETRIES.build();
                sleep(left.min(LONGEST_PAUSE)).await;
                continue;
            }
            let pause = pauses.next().unwrap_or(LONGEST_PAUSE);
            let ordered = self.order().await;
            self.answer.send_replace(None);
            match ordered {
                Ok(certificate) => {
                    let expires = certificate.expiry();
                    tracing::info!(name = self.name, expires, "certificate issued");
                    served.send_replace(Some(Arc::new(certificate)));
                }
                Err(error) => tracing::error!(
                    name = self.name,
                    error = waymark_fetch::root_cause(&error).to_string(),
                    retry_seconds = pause.as_secs(),
                    "no certificate from {}; this machine must reach it, and it must reach \
                     this listener at port 443 of the name",
                    self.directory
                ),
            }
            // With a clock that runs ahead, even a new certificate is due at once.
            if time_left().is_none() {
                sleep(pause).await;
            }
        }
    }

    async fn order(&self) -> Result<Certificate, Error> {
        let mut order = self.open_order().await?;
        self.prove_name(&mut order).await?;
        let key = order.finalize().await?;
        let chain = order.poll_certificate(&POLLING).await?;
        let certificate = Certificate::from_pem(&chain, &key).map_err(other)?;
        // In one file, so that a crash cannot part them.
        self.keep(self.certificate_file(), format!("{key}{chain}")).await;
        Ok(certificate)
    }

    async fn open_order(&self) -> Result<Order, Error> {
        let names = [Identifier::Dns(self.name.clone())];
        let order = NewOrder::new(&names);
        let http = waymark_fetch::client_for(&self.directory).timeout(REQUEST_TIMEOUT).build();
        let http = Http(http.map_err(other)?);
        let builder = || Account::builder_with_http(Box::new(http.clone()));

        if let Some(credentials) = self.read(ACCOUNT_FILE, |json| serde_json::from_str(json)) {
            match builder().from_credentials(credentials).await?.new_order(&order).await {
                Err(error) if is_about_lost_account(&error) => {
                    tracing::warn!(%error, "the ACME account is gone, so a new one is made");
                }
                ordered => return ordered,
            }
        }
        let request =
            NewAccount { contact: &[], terms_of_service_agreed: true, only_return_existing: false };
        let (account, credentials) =
            builder().create(&request, self.directory.to_string(), None).await?;
        self.keep(ACCOUNT_FILE.to_owned(), serde_json::to_string(&credentials)?).await;
        account.new_order(&order).await
    }

    async fn prove_name(&self, order: &mut Order) -> Result<(), Error> {
        // An order for one name has one authorization, which may still be valid from the last order.
        if let Some(mut authorization) = order.authorizations().next().await.transpose()?
            && authorization.status == AuthorizationStatus::Pending
        {
            let mut challenge = authorization
                .challenge(ChallengeType::TlsAlpn01)
                .ok_or(Error::Unsupported("the TLS-ALPN-01 challenge"))?;
            let answer = self.answer_with(challenge.key_authorization().digest().as_ref())?;
            self.answer.send_replace(Some(answer));
            challenge.set_ready().await?;
        }
        match order.poll_ready(&POLLING).await? {
            OrderStatus::Ready => Ok(()),
            _ => Err(why_invalid(order).await.unwrap_or(Error::Str("the order was refused"))),
        }
    }

    fn answer_with(&self, digest: &[u8]) -> Result<Arc<ServerConfig>, Error> {
        let key = KeyPair::generate().map_err(other)?;
        let mut fields = CertificateParams::new([self.name.clone()]).map_err(other)?;
        fields.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
        let chain = vec![fields.self_signed(&key).map_err(other)?.der().clone()];
        let pair = with_key(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into());
        config_for(pair.map_err(other)?, &[CHALLENGE_PROTOCOL]).map_err(other)
    }

    fn certificate_file(&self) -> String {
        format!("{}.pem", self.name)
    }

    /// What is missing or damaged is asked for again.
    fn read<T, E: ToString>(&self, name: &str, parse: impl Fn(&str) -> Result<T, E>) -> Option<T> {
        let path = self.folder.join(name);
        let parsed = match fs::read_to_string(&path) {
            Ok(text) => parse(&text).map_err(|error| TlsError::file(&path, error)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
            Err(error) => Err(TlsError::file(&path, error)),
        };
        parsed.inspect_err(|error| tracing::warn!(%error, "an ACME file will be replaced")).ok()
    }

    /// What cannot be saved is still used, so that a full disk does not end HTTPS too.
    async fn keep(&self, name: String, text: String) {
        let folder = self.folder.clone();
        let saved = tokio::task::spawn_blocking(move || save(&folder, &name, &text)).await;
        if let Err(error) = saved.unwrap_or_else(|error| Err(error.into())) {
            let folder = self.folder.display();
            tracing::error!(%folder, %error, "cannot save an ACME file, so a restart will order again");
        }
    }
}

/// Writes a file whole or not at all, where only its owner can read it.
fn save(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist(folder.join(name))?;
    File::open(folder)?.sync_all()
}

fn is_about_lost_account(error: &Error) -> bool {
    let Error::Api(problem) = error else { return false };
    let kind = problem.r#type.as_deref().unwrap_or_default();
    // The second is the answer to an account that was deactivated.
    kind.ends_with(":accountDoesNotExist") || kind.ends_with(":unauthorized")
}

/// The authority gives its reason on the challenge, and not on the order.
async fn why_invalid(order: &mut Order) -> Option<Error> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    let challenges = &authorization.refresh().await.ok()?.challenges;
    challenges.iter().find_map(|challenge| challenge.error.clone()).map(Error::Api)
}

fn other(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Other(Box::new(error))
}

/// Our own client, so that the authority is reached with the same roots and proxy as any peer.
#[derive(Clone)]
struct Http(reqwest::Client);

impl HttpClient for Http {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, Error>> {
        let client = self.0.clone();
        Box::pin(async move {
            let request = request.map(reqwest::Body::wrap).try_into().map_err(other)?;
            let response = client.execute(request).await.map_err(other)?;
            Ok(axum::http::Response::from(response).into())
        })
    }
}
