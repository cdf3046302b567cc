//! Reads the values of flags, and says what was expected when it cannot.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::Result;
use jiff::{Span, Timestamp, tz::TimeZone};
use url::Url;
use waymark_block::{Cid, Link};
use waymark_dag::read::Address;
use waymark_fetch::IpNet;
use waymark_ipni::Multiaddr;
use waymark_ucan::{Account, AccountError, Did, PublicKey};

pub(crate) const DEFAULT_LISTEN: &str = "127.0.0.1:7470";

/// An [`Address`] with no path.
pub(crate) fn link(text: &str) -> Result<Link, &'static str> {
    let Address { root, segments } = text.parse()?;
    if segments.is_empty() {
        Ok(root)
    } else {
        Err(
            "expected a CID with no path after it; `waymark find CID/PATH --json` gives a path's CID",
        )
    }
}

pub(crate) fn cid(text: &str) -> Result<Cid, &'static str> {
    link(text)?.to_cid().map_err(|_| "expected a CID with at most 64 bytes of hash")
}

pub(crate) fn size(text: &str) -> Result<u64, String> {
    parse_size::parse_size(text.trim())
        .map_err(|_| "expected a size, such as 1048576, 500MB or 4GiB".to_owned())
}

pub(crate) fn percentage(text: &str) -> Result<u8, &'static str> {
    match text.trim().trim_end_matches('%').trim_end().parse() {
        Ok(percent @ 0..=100) => Ok(percent),
        _ => Err("expected a whole percentage, from 0 to 100"),
    }
}

pub(crate) fn rate(text: &str) -> Result<f64, &'static str> {
    match text.trim().parse::<f64>() {
        Ok(rate) if rate.is_normal() && rate > 0.0 => Ok(rate),
        _ => Err("expected a number above 0, such as 1 or 0.5; leave it out for no limit"),
    }
}

pub(crate) fn http_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| "expected a URL that starts with http:// or https://".to_owned())
}

pub(crate) fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let address =
        text.trim().to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    address.ok_or_else(|| format!("expected a host and a port, such as {DEFAULT_LISTEN}"))
}

/// Takes `HOST:PORT` too, as `--listen` does.
pub(crate) fn p2p_listener(text: &str) -> Result<Multiaddr, String> {
    let as_multiaddr = |address: SocketAddr| {
        format!(
            "/ip{}/{}/tcp/{}",
            if address.is_ipv4() { 4 } else { 6 },
            address.ip(),
            address.port()
        )
    };
    let text = if text.trim().starts_with('/') {
        text.trim().to_owned()
    } else {
        socket_address(text).map(as_multiaddr).unwrap_or_default()
    };
    let is_tcp = |address: &Multiaddr| {
        matches!(address.protocol_stack().collect::<Vec<_>>()[..], ["ip4" | "ip6", "tcp"])
    };
    text.parse()
        .ok()
        .filter(is_tcp)
        .ok_or_else(|| "expected a TCP multiaddr, such as /ip4/0.0.0.0/tcp/7471".to_owned())
}

pub(crate) fn p2p_peer(text: &str) -> Result<Multiaddr, String> {
    let is_dialable = |address: &Multiaddr| {
        matches!(
            address.protocol_stack().collect::<Vec<_>>()[..],
            [_, "tcp", "p2p"] | ["dnsaddr", "p2p"]
        )
    };
    text.trim()
        .parse()
        .ok()
        .filter(is_dialable)
        .ok_or_else(|| "expected a TCP multiaddr that ends in /p2p/ID".to_owned())
}

pub(crate) fn web_did(text: &str) -> Result<Did, String> {
    text.trim()
        .parse()
        .ok()
        .filter(|did: &Did| did.as_str().starts_with("did:web:"))
        .ok_or_else(|| "expected did:web:HOST".to_owned())
}

pub(crate) fn key_did(text: &str) -> Result<Did, String> {
    text.trim()
        .parse()
        .ok()
        .filter(|did| PublicKey::of(did).is_ok())
        .ok_or_else(|| "expected a did:key".to_owned())
}

pub(crate) fn account(text: &str) -> Result<Account, AccountError> {
    text.trim().parse()
}

pub(crate) fn address_range(text: &str) -> Result<IpNet, String> {
    let range =
        text.trim().parse().ok().or_else(|| text.trim().parse::<IpAddr>().ok().map(IpNet::from));
    range.ok_or_else(|| "expected an IP address or a range, such as 10.1.0.0/16".to_owned())
}

pub(crate) fn expiry(text: &str) -> Result<i64, String> {
    let now = Timestamp::now();
    let after =
        |span: Span| Some(now.to_zoned_datetime(TimeZone::UTC).checked_add(span).ok()?.timestamp());
    let time = text.parse().ok().or_else(|| after(text.parse().ok()?)).filter(|time| *time > now);
    time.map(Timestamp::as_second).ok_or_else(|| {
        "expected a span such as 12h or 30d, or a time to come such as 2031-01-01T00:00:00Z"
            .to_owned()
    })
}
