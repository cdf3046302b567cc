//! The two places where a root is served, and what differs between them.

use axum::{
    http::{HeaderName, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use waymark_service::Service;

use crate::reply::IMMUTABLE;

/// Without `allow-same-origin` a user's page has an origin of its own, so it cannot act as ours.
pub(crate) const SANDBOX: (HeaderName, &str) = (
    header::CONTENT_SECURITY_POLICY,
    "sandbox allow-scripts allow-forms allow-popups allow-downloads allow-modals",
);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mount {
    /// Under a path of the service's own origin.
    Path,
    /// At the root of an origin that has nothing else.
    Site,
}

impl Mount {
    /// The header that keeps a user's page from acting as the service, where it could.
    pub(crate) fn sandbox(self) -> Option<[(HeaderName, &'static str); 1]> {
        (self == Self::Path).then_some([SANDBOX])
    }

    /// The request's own path, as the client can use it.
    pub(super) fn own_path(self, service: &Service, uri: &Uri) -> String {
        let path = uri.path();
        match self {
            // A browser would take what follows two slashes, of either kind, for a host.
            Self::Site => format!("/{}", path.trim_start_matches('/').replace('\\', "%5C")),
            Self::Path if service.config().public_url.path() == "/" => path.to_owned(),
            // A proxy strips a prefix, and this request may or may not have come through it.
            Self::Path => format!("./{}", path.rsplit('/').next().unwrap_or_default()),
        }
    }

    /// Redirects to the same path with a final slash, from which a folder's relative links work.
    pub(crate) fn add_slash(self, service: &Service, uri: &Uri) -> Response {
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        let location = [(header::LOCATION, format!("{}/{query}", self.own_path(service, uri)))];
        (StatusCode::MOVED_PERMANENTLY, location, [IMMUTABLE]).into_response()
    }
}
