//! The REST API of Arke entities, in that specification's shapes.

mod error;
mod form;
mod pages;
pub(crate) mod reads;
pub(crate) mod writes;

use axum::http::{Method, Uri};
use waymark_manifest::entity::Pi;

use self::error::Error;

pub(crate) async fn no_route(method: Method, uri: Uri) -> Error {
    Error::not_found("Route", &format!("{method} {}", uri.path()))
}

/// Clients expect a malformed PI in a URL to be an unknown one.
fn pi_in_url(text: &str) -> Result<Pi, Error> {
    text.parse().map_err(|_| Error::not_found("Entity", text))
}
