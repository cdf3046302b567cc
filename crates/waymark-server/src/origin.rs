//! A service that admits every space because it listens on loopback is still within reach of any
//! web page that its user opens, and of any proxy on its machine. Both leave traces in a request.

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::Next,
};
use url::Url;
use waymark_service::{Admission, RefusalName, Service};

use crate::reply::{Problem, Reply};

/// With every `X-Forwarded-*`, these are what proxies add.
const FORWARDING: [&str; 3] = ["forwarded", "via", "x-real-ip"];

pub(crate) async fn guard(State(service): State<Service>, request: Request, next: Next) -> Reply {
    if service.config().admission == Admission::Local && !request.method().is_safe() {
        check_local(request.headers())?;
    }
    Ok(next.run(request).await)
}

fn check_local(headers: &HeaderMap) -> Result<(), Problem> {
    if !headers.get_all(header::ORIGIN).iter().all(|origin| is_loopback("", origin)) {
        let message = "only pages on this machine may write here; start the service with --open to let any page";
        return Err(Problem::new(StatusCode::FORBIDDEN, RefusalName::OriginNotAllowed, message));
    }
    let Some(trace) = trace_of_proxy(headers) else { return Ok(()) };
    let message = format!(
        "this service takes writes only from its own machine, and the request has {trace}; \
         behind a proxy, start the service with --public-url"
    );
    Err(Problem::new(StatusCode::FORBIDDEN, RefusalName::NotLocal, message))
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
