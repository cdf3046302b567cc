//! Outbound HTTP. A URL that a user supplies goes through the [`Fetcher`], which will not be
//! turned on the service's own network. One that the operator configures needs only [`client_for`].
//!
//! ```
//! use waymark_fetch::is_private;
//!
//! assert!(is_private(&"http://192.168.1.7:7470".parse()?));
//! assert!(!is_private(&"https://cid.contact".parse()?));
//! # Ok::<(), url::ParseError>(())
//! ```

mod address;
mod download;
mod error;
mod fetcher;
mod reach;
mod roots;
mod trust;

use std::time::Duration;

pub use address::{AddressRule, is_loopback, is_private};
pub use download::Download;
pub use error::FetchError;
pub use fetcher::{FetchSettings, Fetcher, Target};
pub use ipnet::IpNet;
pub use reach::Reach;
pub use roots::displaced_roots;
pub use trust::tls_advice;
use url::Url;

/// A client for a peer that the user named. The environment's proxy is used, except for loopback.
pub fn client_for(peer: &Url) -> reqwest::ClientBuilder {
    if is_loopback(peer) { builder().no_proxy() } else { builder() }
}

/// The innermost error, which is the one that says what happened.
pub fn root_cause<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> &'a (dyn std::error::Error + 'static) {
    error.source().map_or(error, root_cause)
}

/// Chooses the process's TLS provider, for libraries that make clients of their own.
pub fn install_tls() {
    _ = tls_provider().install_default();
}

/// The cryptography behind every TLS connection, in and out.
#[expect(deprecated, reason = "the other provider needs a long C build, for key exchange alone")]
pub fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

fn builder() -> reqwest::ClientBuilder {
    install_tls();
    let builder = reqwest::Client::builder()
        .user_agent(concat!("waymark/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(Duration::from_secs(10));
    match trust::with_named_file() {
        Some(config) => builder.tls_backend_preconfigured(config),
        None => builder,
    }
}
