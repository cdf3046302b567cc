//! The names under which each published root has a host of its own.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    str::FromStr,
};

use url::{Host, Url};

use super::Config;

/// A DNS name, under which `CID.ipfs.NAME` serves that CID as a site.
///
/// As text it is `NAME`, or `NAME:PORT` if sites are reached at another port than the public URL.
#[derive(Debug, Clone)]
pub struct ContentHost {
    name: String,
    port: Option<u16>,
}

impl ContentHost {
    /// The name, in lower-case ASCII and without a final dot.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl FromStr for ContentHost {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        const EXPECTED: &str = "expected a DNS name alone, such as sites.example for \
            CID.ipfs.sites.example; not a URL, an IP address or a wildcard";
        let (name, port) = match text.trim().split_once(':') {
            Some((name, port)) => (name, Some(port.parse().map_err(|_| EXPECTED)?)),
            None => (text.trim(), None),
        };
        let Ok(Host::Domain(name)) = Host::parse(name.strip_suffix('.').unwrap_or(name)) else {
            return Err(EXPECTED);
        };
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        let is_label = |label: &str| (1..=63).contains(&label.len()) && label.bytes().all(is_plain);
        if !name.split('.').all(is_label) {
            return Err(EXPECTED);
        }
        Ok(Self { name, port })
    }
}

impl Config {
    /// The origin before whose host `CID.ipfs.` goes to make a site's, if the users of the public
    /// URL can reach any.
    pub fn sites_origin(&self) -> Option<Url> {
        if self.trustless_only {
            return None;
        }
        let mut origin = self.public_url.join("/").ok()?;
        match self.content_hosts.first() {
            Some(host) => {
                origin.set_host(Some(&host.name)).ok()?;
                origin.set_port(host.port.or(self.public_url.port())).ok()?;
            }
            None if is_at_localhost(&self.public_url) => origin.set_host(Some("localhost")).ok()?,
            None => return None,
        }
        Some(origin)
    }
}

/// Under a path there is a proxy, which need not pass other paths on.
fn is_at_localhost(url: &Url) -> bool {
    let is_localhost = matches!(
        url.host(),
        Some(
            Host::Domain("localhost")
                | Host::Ipv4(Ipv4Addr::LOCALHOST)
                | Host::Ipv6(Ipv6Addr::LOCALHOST)
        )
    );
    is_localhost && url.path() == "/"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_dns_name_is_a_content_host() {
        for (text, name) in [
            (" Sites.Example. ", "sites.example"),
            ("bücher.example:8443", "xn--bcher-kva.example"),
        ] {
            assert_eq!(text.parse::<ContentHost>().unwrap().name(), name);
        }
        for text in ["", "https://a.example", "*.ipfs.a.example", "10.0.0.1", "[::1]", ".a", "a/b"]
        {
            assert!(text.parse::<ContentHost>().is_err(), "{text}");
        }
    }

    #[test]
    fn sites_have_the_scheme_and_port_of_the_public_url() {
        for (public_url, host, expected) in [
            ("http://127.0.0.1:7470", None, Some("http://localhost:7470/")),
            ("http://[::1]:7470", None, Some("http://localhost:7470/")),
            ("http://127.0.0.2:7470", None, None),
            ("http://127.0.0.1:7470/under", None, None),
            ("https://a.example", None, None),
            ("https://a.example/under", Some("b.example"), Some("https://b.example/")),
            ("https://a.example:8443", Some("b.example"), Some("https://b.example:8443/")),
            ("https://a.example:8443", Some("b.example:443"), Some("https://b.example/")),
        ] {
            let mut config = Config::new(public_url.parse().unwrap());
            config.content_hosts.extend(host.map(|host| host.parse().unwrap()));
            assert_eq!(config.sites_origin().as_ref().map(Url::as_str), expected, "{public_url}");
        }
    }
}
