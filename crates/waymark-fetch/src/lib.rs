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
mod client;
mod download;
mod error;
mod fetcher;
mod provider;
mod reach;
mod roots;
mod trust;

pub use address::{AddressRule, is_loopback, is_private};
pub use client::client_for;
pub use download::Download;
pub use error::FetchError;
pub use fetcher::{FetchSettings, Fetcher, Target};
pub use ipnet::IpNet;
pub use provider::{install_tls, tls_provider};
pub use reach::Reach;
pub use roots::displaced_roots;
pub use trust::tls_advice;

/// The innermost error, which is the one that says what happened.
pub fn root_cause<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> &'a (dyn std::error::Error + 'static) {
    error.source().map_or(error, root_cause)
}
