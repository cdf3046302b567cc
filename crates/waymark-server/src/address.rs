//! Where a request came from.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use axum::http::HeaderMap;
use waymark_fetch::IpNet;

/// The address of a request's client. Every request to a listener has one in its extensions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ClientAddress(IpAddr);

impl ClientAddress {
    pub(crate) fn ip(self) -> IpAddr {
        self.0
    }

    /// What counts as one client when limits are shared out. In IPv6 a subscriber has a whole /64.
    pub(crate) fn network(self) -> IpAddr {
        match self.0 {
            IpAddr::V4(_) => self.0,
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        }
    }
}

/// The proxies whose word on a client's address counts.
#[derive(Clone, Default)]
pub(crate) struct Proxies(Arc<[IpNet]>);

impl Proxies {
    pub(crate) fn new(trusted: &[IpNet]) -> Self {
        Self(trusted.into())
    }

    /// The client behind a request that `peer` sent.
    ///
    /// Each proxy appends its own peer to `X-Forwarded-For`, so the list is read from its end, and
    /// only for as long as a trusted proxy wrote it. No second header is read: a proxy passes on
    /// whatever a client puts in the ones that it does not set.
    pub(crate) fn client_of(&self, peer: IpAddr, headers: &HeaderMap) -> ClientAddress {
        let lines = headers.get_all("x-forwarded-for").iter().rev();
        let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
        let mut client = peer.to_canonical();
        while self.trusts(client)
            && let Some(earlier) = hops.next().and_then(parse_hop)
        {
            client = earlier.to_canonical();
        }
        ClientAddress(client)
    }

    pub(crate) fn trusts(&self, address: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(&address))
    }
}

impl fmt::Display for ClientAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ip().fmt(formatter)
    }
}

/// Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip())).ok()
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderValue;

    use super::*;

    fn client(trusted: &[&str], peer: &str, lines: &[&str]) -> String {
        let trusted = Vec::from_iter(trusted.iter().map(|range| range.parse().unwrap()));
        let mut headers = HeaderMap::new();
        headers.insert("forwarded", HeaderValue::from_static("for=192.0.2.99"));
        for line in lines {
            headers.append("x-forwarded-for", HeaderValue::from_bytes(line.as_bytes()).unwrap());
        }
        Proxies::new(&trusted).client_of(peer.parse().unwrap(), &headers).to_string()
    }

    #[test]
    fn only_a_trusted_proxy_names_the_client() {
        assert_eq!(client(&[], "127.0.0.1", &["192.0.2.1"]), "127.0.0.1");
        assert_eq!(client(&["10.0.0.0/8"], "192.0.2.7", &["192.0.2.1"]), "192.0.2.7");
        assert_eq!(client(&["10.0.0.0/8"], "10.0.0.1", &["192.0.2.1"]), "192.0.2.1");
        assert_eq!(client(&["10.0.0.0/8"], "::ffff:10.0.0.1", &["192.0.2.1:80"]), "192.0.2.1");
        assert_eq!(client(&["10.0.0.0/8"], "10.0.0.1", &["[2001:db8::1]:80"]), "2001:db8::1");
    }

    #[test]
    fn what_the_client_wrote_before_the_proxies_is_ignored() {
        for lines in [
            &["192.0.2.66, 192.0.2.1, 10.0.0.2"][..],
            &["192.0.2.66", "192.0.2.1", "10.0.0.2"],
            &["é, 10.0.0.3,192.0.2.1"],
        ] {
            assert_eq!(client(&["10.0.0.0/8"], "10.0.0.1", lines), "192.0.2.1");
        }
    }

    #[test]
    fn an_ipv6_subscriber_is_one_client() {
        let network = |ip: &str| ClientAddress(ip.parse().unwrap()).network().to_string();
        assert_eq!(network("2001:db8:1:2:3:4:5:6"), "2001:db8:1:2::");
        assert_eq!(network("192.0.2.1"), "192.0.2.1");
    }

    #[test]
    fn a_proxy_that_names_no_address_is_the_client() {
        for lines in [&[][..], &[""], &["192.0.2.66, unknown"]] {
            assert_eq!(client(&["10.0.0.0/8"], "10.0.0.1", lines), "10.0.0.1");
        }
    }
}
