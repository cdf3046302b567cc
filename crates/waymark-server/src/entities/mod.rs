//! The REST API of Arke entities, in that specification's shapes.

pub(crate) mod dag;
mod error;
mod form;
mod pages;
pub(crate) mod reads;
pub(crate) mod root;
pub(crate) mod writes;

use axum::http::{Method, StatusCode, Uri};
use waymark_manifest::entity::Pi;
use waymark_service::RefusalName;

use self::error::Error;
use crate::reply::Problem;

pub(crate) async fn no_route(method: Method, uri: Uri) -> Error {
    Error::not_found("Route", &format!("{method} {}", uri.path()))
}

pub(crate) async fn no_merging() -> Error {
    left_out("merging entities is left out of this service; copy what you need into a new version")
}

pub(crate) async fn no_soft_deletion() -> Error {
    left_out(
        "soft deletion is left out of this service; `waymark entity rm` removes an entity for good",
    )
}

fn left_out(message: &str) -> Error {
    Problem::new(StatusCode::NOT_IMPLEMENTED, RefusalName::NotImplemented, message).into()
}

/// Clients expect a malformed PI in a URL to be an unknown one.
fn pi_in_url(text: &str) -> Result<Pi, Error> {
    text.parse().map_err(|_| Error::not_found("Entity", text))
}
