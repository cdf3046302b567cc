//! The REST API of Arke entities, in that specification's shapes.

mod error;
mod reads;
mod writes;

use axum::{
    Router,
    extract::DefaultBodyLimit,
    http::{Method, Uri},
    routing::{any, get, post},
};
use waymark_manifest::entity::Pi;
use waymark_service::Service;

use self::error::Error;

pub(crate) fn routes() -> Router<Service> {
    Router::new()
        .route("/upload", post(writes::upload).layer(DefaultBodyLimit::disable()))
        .route("/cat/{cid}", get(reads::cat))
        .route("/entities", get(reads::list).post(writes::create))
        .route("/entities/{pi}", get(reads::newest))
        .route("/entities/{pi}/versions", get(reads::history).post(writes::append))
        .route("/entities/{pi}/versions/{selector}", get(reads::selected))
        .route("/relations", post(writes::relate))
        .route("/resolve/{pi}", get(reads::resolve))
        .route("/entities/", any(no_route))
        .route("/entities/{pi}/", any(no_route))
        .method_not_allowed_fallback(no_route)
}

async fn no_route(method: Method, uri: Uri) -> Error {
    Error::not_found("Route", &format!("{method} {}", uri.path()))
}

/// Clients expect a malformed PI in a URL to be an unknown one.
fn pi_in_url(text: &str) -> Result<Pi, Error> {
    text.parse().map_err(|_| Error::not_found("Entity", text))
}
