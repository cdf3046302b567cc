//! A service that admits every space because it listens on loopback is still within reach of any
//! web page that its user opens, and of any proxy on its machine. Both leave traces in a request.

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::Next,
};
use url::Url;
use waymark_service::{Admission, RefusalName, Service};

use crate::{
    reply::{Problem, Reply},
    routes,
    site_host::SiteHost,
};

/// With every `X-Forwarded-*`, these are what proxies add.
const FORWARDING: [&str; 3] = ["forwarded", "via", "x-real-ip"];

pub(crate) async fn guard(State(service): State<Service>, request: Request, next: Next) -> Reply {
    if service.config().admission == Admission::Local && !request.method().is_safe() {
        check_local(request.headers())?;
    }
    // A browser keeps other sites' pages from loopback, but not those that loopback itself serves.
    if routes::MOVED.contains(&request.uri().path()) && is_from_published_page(request.headers()) {
        let message = "a published page may not use the operator's routes";
        return Err(Problem::new(StatusCode::FORBIDDEN, RefusalName::OriginNotAllowed, message));
    }
    Ok(next.run(request).await)
}

fn check_local(headers: &HeaderMap) -> Result<(), Problem> {
    let mut origins = headers.get_all(header::ORIGIN).iter();
    if is_from_published_page(headers) || !origins.all(|origin| is_loopback("", origin)) {
        let message = "only pages on this machine may write here, and no published site; \
            start the service with --open to let any page";
        return Err(Problem::new(StatusCode::FORBIDDEN, RefusalName::OriginNotAllowed, message));
    }
    let Some(trace) = trace_of_proxy(headers) else { return Ok(()) };
    let message = format!(
        "this service takes writes only from its own machine, and the request has {trace}; \
         behind a proxy, start the service with --public-url"
    );
    Err(Problem::new(StatusCode::FORBIDDEN, RefusalName::NotLocal, message))
}

/// Whether a site under `localhost` sent it, or a sandbox, such as any site can make. The author of
/// such a page is anyone, although its host is this machine.
fn is_from_published_page(headers: &HeaderMap) -> bool {
    let is_site = |url: Url| {
        waymark_fetch::is_loopback(&url) && url.host_str().is_some_and(SiteHost::is_of_any_gateway)
    };
    let mut origins = headers.get_all(header::ORIGIN).iter().flat_map(HeaderValue::to_str);
    origins.any(|origin| origin == "null" || Url::parse(origin).is_ok_and(is_site))
}

fn trace_of_proxy(headers: &HeaderMap) -> Option<String> {
    let mut hosts = headers.get_all(header::HOST).iter();
    if let Some(host) = hosts.find(|host| !is_loopback("http://", host)) {
        return Some(format!("the host \"{:.100}\"", String::from_utf8_lossy(host.as_bytes())));
    }
    let mut names = headers.keys().map(|name| name.as_str());
    let name = names.find(|name| FORWARDING.contains(name) || name.starts_with("x-forwarded-"))?;
    Some(format!("the header {name:.100}"))
}

/// Whether `value` makes a URL of this machine after `start`.
fn is_loopback(start: &str, value: &HeaderValue) -> bool {
    let Ok(text) = value.to_str() else { return false };
    Url::parse(&format!("{start}{text}")).is_ok_and(|url| waymark_fetch::is_loopback(&url))
}
