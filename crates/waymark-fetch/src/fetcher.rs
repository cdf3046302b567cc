//! Makes requests, and holds every name and redirect to the rule on addresses.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use reqwest::{
    Response,
    dns::{Addrs, Name, Resolve, Resolving},
    header,
};
use tokio::sync::Semaphore;
use url::Url;

use crate::{AddressRule, FetchError, address, client, error::PRIVATE_ADDRESS};

/// Ends a loop of redirects, which would otherwise hold a slot until its time ran out.
const MAX_REDIRECTS: usize = 5;

/// What a [`Fetcher`] may do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct FetchSettings {
    /// The addresses that it may dial.
    pub addresses: AddressRule,
    /// How long an origin may stay silent, and the head start that it has on the minimum rate.
    pub timeout: Duration,
    /// Fetches under way at once. Bounds sockets and buffers.
    pub concurrency: usize,
}

impl Default for FetchSettings {
    fn default() -> Self {
        Self {
            addresses: AddressRule::default(),
            timeout: Duration::from_secs(15),
            concurrency: 64,
        }
    }
}

/// Reads from URLs that users supply. Clones share its limits.
#[derive(Debug, Clone)]
pub struct Fetcher {
    client: reqwest::Client,
    pub(crate) settings: Arc<FetchSettings>,
    pub(crate) slots: Arc<Semaphore>,
}

/// What to fetch.
#[derive(Debug, Clone)]
pub struct Target {
    /// Where it is.
    pub url: Url,
    /// A header that proves our right to it. It is not sent on to another origin.
    pub credential: Option<(&'static str, String)>,
}

impl From<Url> for Target {
    fn from(url: Url) -> Self {
        Self { url, credential: None }
    }
}

impl Fetcher {
    /// A fetcher that keeps to `settings`.
    pub fn new(settings: FetchSettings) -> Result<Self, FetchError> {
        let settings = Arc::new(settings);
        let client = client::builder()
            // A proxy would resolve names itself, out of the rule's sight.
            .no_proxy()
            .dns_resolver(GuardedResolver(Arc::clone(&settings)))
            // `get` follows redirects itself, so that each URL is checked.
            .redirect(reqwest::redirect::Policy::none())
            .build()?;
        // With no slot nothing would be fetched, and past its maximum the semaphore panics.
        let slots = Arc::new(Semaphore::new(settings.concurrency.clamp(1, Semaphore::MAX_PERMITS)));
        Ok(Self { client, settings, slots })
    }

    /// One request, through its redirects.
    pub(crate) async fn get(
        &self,
        target: &Target,
        range: Option<&str>,
    ) -> Result<Response, FetchError> {
        let mut url = target.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            self.check(&url)?;
            let mut request = self.client.get(url.clone());
            if let Some(range) = range {
                request = request.header(header::RANGE, range);
            }
            if let Some((name, value)) = &target.credential
                && url.origin() == target.url.origin()
            {
                request = request.header(*name, value);
            }
            let mut response = request.send().await?;
            match response.status().as_u16() {
                200 | 206 => return Ok(response),
                301..=303 | 307 | 308 => {
                    let next = response
                        .headers()
                        .get(header::LOCATION)
                        .and_then(|next| url.join(next.to_str().ok()?).ok());
                    url = next.ok_or(FetchError::Protocol("it redirects to no URL"))?;
                }
                416 => return Err(FetchError::Truncated),
                status => return Err(FetchError::Status(status, start_of(&mut response).await)),
            }
        }
        Err(FetchError::Protocol("it redirects too many times"))
    }

    fn check(&self, url: &Url) -> Result<(), FetchError> {
        if !matches!(url.scheme(), "http" | "https")
            || !url.username().is_empty()
            || url.password().is_some()
        {
            return Err(FetchError::Forbidden(
                "only http and https URLs without a user are fetched",
            ));
        }
        // A literal address never reaches the resolver.
        match address::literal(url) {
            Some(address) if !self.settings.addresses.permits(address) => Err(PRIVATE_ADDRESS),
            _ => Ok(()),
        }
    }
}

/// Enough of an error's body to tell what it says. The origin could send any amount.
async fn start_of(response: &mut Response) -> Bytes {
    let mut body = Vec::new();
    while body.len() < 16 << 10
        && let Ok(Some(chunk)) = response.chunk().await
    {
        body.extend_from_slice(&chunk);
    }
    body.into()
}

/// Judges the very addresses that will be dialled, so a name cannot change its answer in between.
struct GuardedResolver(Arc<FetchSettings>);

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let settings = Arc::clone(&self.0);
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let permitted: Vec<SocketAddr> =
                found.filter(|address| settings.addresses.permits(address.ip())).collect();
            if permitted.is_empty() {
                Err(PRIVATE_ADDRESS.into())
            } else {
                Ok(Box::new(permitted.into_iter()) as Addrs)
            }
        })
    }
}
