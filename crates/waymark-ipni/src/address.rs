//! Turns an HTTP URL into the multiaddr that indexers are given.

use multiaddr::{Multiaddr, Protocol};
use url::{Host, Url};

use crate::Error;

/// The multiaddr of an HTTP base URL. It always has a port, since some clients fail without one.
pub fn to_multiaddr(url: &Url) -> Result<Multiaddr, Error> {
    let refuse = |reason: &'static str| Err(Error::Address { url: url.to_string(), reason });
    let scheme = match url.scheme() {
        "http" => Protocol::Http,
        "https" => Protocol::Https,
        _ => return refuse("it must start with http:// or https://"),
    };
    if url.query().is_some()
        || url.fragment().is_some()
        || !url.username().is_empty()
        || url.password().is_some()
    {
        return refuse("it must have no user, query or fragment");
    }
    let host = match url.host() {
        Some(Host::Domain(name)) => Protocol::Dns(name.into()),
        Some(Host::Ipv4(ip)) if !ip.is_unspecified() => Protocol::Ip4(ip),
        Some(Host::Ipv6(ip)) if !ip.is_unspecified() => Protocol::Ip6(ip),
        _ => {
            return refuse(
                "nobody can dial an unspecified address; give the name or address that others use",
            );
        }
    };
    let Some(port @ 1..) = url.port_or_known_default() else {
        return refuse("nobody can dial port 0");
    };
    let address = Multiaddr::empty().with(host).with(Protocol::Tcp(port)).with(scheme);
    // Go escapes other characters differently in multiaddrs and in URLs.
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~/".contains(&byte);
    match url.path().trim_matches('/') {
        "" => Ok(address),
        path if path.bytes().all(is_plain) => Ok(address.with(Protocol::HttpPath(path.into()))),
        _ => refuse("its path may contain only letters, digits and - . _ ~ /"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn always_writes_the_port() {
        for (url, expected) in [
            ("http://127.0.0.1:8080", "/ip4/127.0.0.1/tcp/8080/http"),
            ("http://[::1]/", "/ip6/::1/tcp/80/http"),
            ("https://example.com", "/dns/example.com/tcp/443/https"),
            ("https://example.com/a/b/", "/dns/example.com/tcp/443/https/http-path/a%2Fb"),
        ] {
            assert_eq!(to_multiaddr(&url.parse().unwrap()).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn refuses_what_nobody_could_dial() {
        for url in [
            "http://0.0.0.0:80",
            "http://[::]:80",
            "http://h:0",
            "ftp://h",
            "http://u@h",
            "http://h/?q",
            "http://h/a+b",
        ] {
            assert!(to_multiaddr(&url.parse().unwrap()).is_err(), "{url}");
        }
    }
}
