//! A service that admits every space because it listens on loopback is still within reach of
//! any web page that its user opens. Browsers say where a write comes from, so that is checked.

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
};
use url::{Host, Url};
use waymark_service::{Admission, Service};

use crate::reply::{Problem, Reply};

pub(crate) async fn guard(State(service): State<Service>, request: Request, next: Next) -> Reply {
    let is_foreign = !request.headers().get_all(header::ORIGIN).iter().all(is_loopback);
    if is_foreign && !request.method().is_safe() && service.config().admission == Admission::Local {
        let message = "only pages on this machine may write here; start the service with --open to let any page";
        return Err(Problem::new(StatusCode::FORBIDDEN, "OriginNotAllowed", message));
    }
    Ok(next.run(request).await)
}

fn is_loopback(origin: &HeaderValue) -> bool {
    let origin = origin.to_str().ok().and_then(|text| Url::parse(text).ok());
    match origin.as_ref().and_then(Url::host) {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.is_loopback(),
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn look_alikes_are_not_loopback() {
        for origin in
            ["http://localhost:5173", "http://app.localhost", "http://127.0.0.2", "https://[::1]:8"]
        {
            assert!(is_loopback(&HeaderValue::from_static(origin)), "{origin}");
        }
        for origin in [
            "null",
            "",
            "http://localhost.example",
            "http://127.0.0.1.example",
            "http://notlocalhost",
        ] {
            assert!(!is_loopback(&HeaderValue::from_static(origin)), "{origin}");
        }
    }
}
