//! The settings that every outbound HTTP client starts from.

use std::time::Duration;

use url::Url;

use crate::{install_tls, is_loopback, trust};

/// A client for a peer that the user named. The environment's proxy is used, except for loopback.
pub fn client_for(peer: &Url) -> reqwest::ClientBuilder {
    if is_loopback(peer) { builder().no_proxy() } else { builder() }
}

pub(crate) fn builder() -> reqwest::ClientBuilder {
    install_tls();
    let builder = reqwest::Client::builder()
        .user_agent(concat!("waymark/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(Duration::from_secs(10));
    match trust::with_named_file() {
        Some(config) => builder.tls_backend_preconfigured(config),
        None => builder,
    }
}
