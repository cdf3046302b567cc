//! A service that admits every space because it listens on loopback is still within reach of
//! any web page that its user opens. Browsers say where a write comes from, so that is checked.

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
};
use url::Url;
use waymark_service::{Admission, RefusalName, Service};

use crate::reply::{Problem, Reply};

pub(crate) async fn guard(State(service): State<Service>, request: Request, next: Next) -> Reply {
    let is_foreign = !request.headers().get_all(header::ORIGIN).iter().all(is_loopback);
    if is_foreign && !request.method().is_safe() && service.config().admission == Admission::Local {
        let message = "only pages on this machine may write here; start the service with --open to let any page";
        return Err(Problem::new(StatusCode::FORBIDDEN, RefusalName::OriginNotAllowed, message));
    }
    Ok(next.run(request).await)
}

fn is_loopback(origin: &HeaderValue) -> bool {
    origin
        .to_str()
        .ok()
        .and_then(|text| Url::parse(text).ok())
        .is_some_and(|url| waymark_fetch::is_loopback(&url))
}
