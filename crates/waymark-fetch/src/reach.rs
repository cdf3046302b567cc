//! Whether IPFS clients will dial an advertised address. No IO.
//!
//! Indexers read a chain from any address, so being indexed shows nothing about this. The rules are
//! those of boxo 0.43, the library under Kubo and the public gateways, and of Helia's verified-fetch 8.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::{address::literal, is_loopback, is_private};

/// What IPFS clients with their default settings make of an address, before they have tried it.
///
/// ```
/// use waymark_fetch::Reach;
///
/// let reach = Reach::of(&"http://waymark.example".parse()?);
/// assert!(!reach.boxo && !reach.helia);
/// assert_eq!(reach.name.as_deref(), Some("PlainHttp"));
/// # Ok::<(), url::ParseError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reach {
    /// Whether boxo dials it.
    pub boxo: bool,
    /// Whether Helia dials it.
    pub helia: bool,
    /// A stable name for what is wrong. A loopback address has none, as it is meant for one machine.
    pub name: Option<String>,
    /// The same in words, with the cure.
    pub message: String,
}

impl Reach {
    /// The verdict on a service whose public URL is `url`.
    pub fn of(url: &Url) -> Self {
        let address = literal(url).map(|address| address.to_canonical());
        let is_https = url.scheme() == "https";
        let origin = url.origin().ascii_serialization();
        let boxo = is_https || address.is_some_and(boxo_calls_local);
        // Helia resolves no name before it decides, so even `localhost` passes.
        let helia = is_https && (address.is_none() || !is_private(url));

        if !boxo {
            let message = format!(
                "IPFS clients do not dial {origin}, which is plain HTTP; serve with --acme, with \
                 --tls-cert or behind a proxy, and give an https:// --public-url"
            );
            return Self::nobody("PlainHttp", message);
        }
        if !url.path().trim_matches('/').is_empty() {
            let message = format!(
                "IPFS clients drop the path of {url}, and ask {origin}/ipfs/ for blocks; \
                 give a --public-url with no path, or have the proxy forward that route"
            );
            return Self::nobody("PathDropped", message);
        }
        let helia_needs = match (helia, is_https) {
            (true, _) => "",
            (false, true) => ", and Helia only with allowLocal",
            (false, false) => ", and Helia only with allowLocal and allowInsecure",
        };
        let (name, message) = if is_loopback(url) {
            (None, format!("IPFS clients dial {origin} only on this machine{helia_needs}"))
        } else if is_private(url) {
            let message = format!(
                "IPFS clients dial {origin} only on its own network{helia_needs}; \
                 for others, give a --public-url with https:// and a public name"
            );
            (Some("PrivateAddress".to_owned()), message)
        } else {
            (None, format!("IPFS clients dial {origin}"))
        };
        Self { boxo, helia, name, message }
    }

    fn nobody(name: &str, message: String) -> Self {
        Self { boxo: false, helia: false, name: Some(name.to_owned()), message }
    }
}

/// Fewer ranges than [`is_private`] has: a link-local or carrier-grade NAT address is not among them.
fn boxo_calls_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_loopback() || address.is_private(),
        IpAddr::V6(address) => address.is_loopback() || address.is_unique_local(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_client_has_its_own_rule() {
        for (url, boxo, helia, name) in [
            ("http://127.0.0.1:7470", true, false, None),
            ("http://[::1]:7470", true, false, None),
            ("http://192.168.1.7", true, false, Some("PrivateAddress")),
            ("http://[fd00::7]", true, false, Some("PrivateAddress")),
            ("http://[::ffff:10.0.0.7]", true, false, Some("PrivateAddress")),
            ("http://100.64.0.7", false, false, Some("PlainHttp")),
            ("http://localhost:7470", false, false, Some("PlainHttp")),
            ("http://waymark.example", false, false, Some("PlainHttp")),
            ("http://waymark.example/path", false, false, Some("PlainHttp")),
            ("http://11.0.0.7", false, false, Some("PlainHttp")),
            ("https://127.0.0.1", true, false, None),
            ("https://localhost", true, true, None),
            ("https://100.64.0.7", true, false, Some("PrivateAddress")),
            ("https://11.0.0.7", true, true, None),
            ("https://waymark.example:8443/", true, true, None),
            ("https://waymark.example/path", false, false, Some("PathDropped")),
            ("http://127.0.0.1/path/", false, false, Some("PathDropped")),
        ] {
            let reach = Reach::of(&url.parse().unwrap());
            assert_eq!(
                (reach.boxo, reach.helia, reach.name.as_deref()),
                (boxo, helia, name),
                "{url}"
            );
        }
    }
}
