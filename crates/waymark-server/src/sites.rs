//! `CID.ipfs.NAME`: each root as a site, with an origin of its own.
//!
//! The host picks the router before any route is matched, so no path of a site can reach the API.

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::State,
    http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use waymark_service::{ContentHost, RefusalName, Service};

use crate::{
    gateway,
    reply::Problem,
    site_host::{Named, SiteHost},
};

const FORWARDED_HOST: &str = "x-forwarded-host";
/// Without it, two sites could agree on a `document.domain`, and then script each other.
const OWN_AGENT_CLUSTER: (&str, &str) = ("origin-agent-cluster", "?1");

/// A listener's routes, by the host that is asked for.
#[derive(Clone)]
pub(crate) struct Hosts {
    pub(crate) api: Router,
    pub(crate) sites: Router,
    parents: Arc<[ContentHost]>,
}

/// In the extensions of a request whose site was named by `X-Forwarded-Host`.
#[derive(Clone)]
pub(crate) struct Forwarded;

impl Hosts {
    pub(crate) fn new(api: Router, sites: Router, parents: &[ContentHost]) -> Self {
        Self { api, sites, parents: parents.into() }
    }

    /// The same `routes` at every host.
    pub(crate) fn alike(routes: Router) -> Self {
        Self::new(routes.clone(), routes, &[])
    }

    /// The routes for `request`, which gains a [`SiteHost`] if it is for a site.
    pub(crate) fn pick<B>(&self, request: &mut Request<B>, is_from_trusted_proxy: bool) -> Router {
        let parse = |host: &[u8]| SiteHost::parse(host, &self.parents);
        // A site's host is never overruled, since its own pages can send any other header.
        if let Some(site) = host_of(request).and_then(parse) {
            request.extensions_mut().insert(site);
        } else if is_from_trusted_proxy
            && let Some(site) = forwarded_host(request.headers()).and_then(parse)
        {
            request.extensions_mut().insert(site);
            request.extensions_mut().insert(Forwarded);
        } else {
            return self.api.clone();
        }
        self.sites.clone()
    }
}

pub(crate) async fn serve(
    State(service): State<Service>,
    Extension(host): Extension<SiteHost>,
    forwarded: Option<Extension<Forwarded>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    if method != Method::GET && method != Method::HEAD {
        let message = "a site can only be read; the API is at the service's own host";
        let problem =
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, RefusalName::MethodNotAllowed, message);
        return ([(header::ALLOW, "GET,HEAD")], problem).into_response();
    }
    let answer = match host.named() {
        Ok(Named::Root(root)) => gateway::site::get(service, root, uri, headers).await,
        Ok(Named::Moved(host)) => Ok(moved_to(&host, &uri)),
        Err(problem) => Err(problem),
    };
    let vary = forwarded.map(|_| (header::VARY, FORWARDED_HOST));
    ([OWN_AGENT_CLUSTER], AppendHeaders(vary), answer).into_response()
}

/// With no scheme, since only the client knows for certain which it used.
fn moved_to(host: &str, uri: &Uri) -> Response {
    let path = uri.path().strip_prefix('/').unwrap_or_default();
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    let location = [(header::LOCATION, format!("//{host}/{path}{query}"))];
    (StatusCode::MOVED_PERMANENTLY, location).into_response()
}

/// A host in the request's target outranks the header (RFC 9112, section 3.2.2).
fn host_of<B>(request: &Request<B>) -> Option<&[u8]> {
    match request.uri().authority() {
        Some(authority) => Some(authority.as_str().as_bytes()),
        None => request.headers().get(header::HOST).map(HeaderValue::as_bytes),
    }
}

/// The last, since a proxy that appends keeps what the client wrote before it.
fn forwarded_host(headers: &HeaderMap) -> Option<&[u8]> {
    let line = headers.get_all(FORWARDED_HOST).iter().next_back()?;
    line.as_bytes().rsplit(|byte| *byte == b',').next().map(<[u8]>::trim_ascii)
}
