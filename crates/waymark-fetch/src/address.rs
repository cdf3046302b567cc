//! Which addresses may be dialled for a user. No IO.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use url::{Host, Url};

/// IANA's special-purpose IPv4 blocks that are not globally reachable, and multicast and above.
const SPECIAL_V4: [([u8; 4], u32); 13] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 0, 2, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([198, 51, 100, 0], 24),
    ([203, 0, 113, 0], 24),
    ([224, 0, 0, 0], 3),
];

/// Public addresses, and the other ranges that the operator lists.
#[derive(Debug, Clone, Default)]
pub struct AddressRule(pub Vec<IpNet>);

impl AddressRule {
    /// Whether `address` may be dialled.
    pub(crate) fn permits(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        is_public(address) || self.0.iter().any(|range| range.contains(&address))
    }
}

/// Whether `url` names this machine, without resolving it.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        _ => literal(url).is_some_and(|address| address.to_canonical().is_loopback()),
    }
}

/// Whether `url` is plainly out of the internet's reach, without resolving it.
pub fn is_private(url: &Url) -> bool {
    is_loopback(url) || literal(url).is_some_and(|address| !is_public(address.to_canonical()))
}

pub(crate) fn literal(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}

fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    let is_in = |&(block, length): &([u8; 4], u32)| {
        (address.to_bits() ^ u32::from_be_bytes(block)) >> (32 - length) == 0
    };
    !SPECIAL_V4.iter().any(is_in)
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // NAT64 reaches the IPv4 address in the last 32 bits.
        [0x64, 0xff9b, 0, 0, 0, 0, ..] => {
            is_public_v4(Ipv4Addr::from_bits(address.to_bits() as u32))
        }
        // Teredo and other protocol assignments, documentation, and 6to4.
        [0x2001, 0..0x200 | 0xdb8, ..] | [0x3fff, 0..0x1000, ..] | [0x2002, ..] => false,
        [first, ..] => first >> 13 == 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permits(rule: &AddressRule, address: &str) -> bool {
        rule.permits(address.parse().unwrap())
    }

    #[test]
    fn only_public_addresses_pass_by_default() {
        let public = "1.1.1.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 \
                      223.255.255.255 2606:4700::1 2001:200::1 ::ffff:1.1.1.1 64:ff9b::101:101";
        let special = "0.0.0.0 10.0.0.1 100.64.0.1 127.0.0.1 127.255.255.255 169.254.0.1 172.16.0.0 172.31.255.255 \
                       192.0.0.1 192.168.1.1 198.19.0.1 224.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:127.0.0.1 \
                       ::ffff:10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 2001::1 2001:db8::1 2002:7f00:1:: \
                       fc00::1 fd00::1 fe80::1 ff02::1";
        for (addresses, expected) in [(public, true), (special, false)] {
            for address in addresses.split_whitespace() {
                assert_eq!(permits(&AddressRule::default(), address), expected, "{address}");
            }
        }
    }

    #[test]
    fn a_listed_range_passes_and_its_neighbours_do_not() {
        let rule = AddressRule(vec!["10.1.0.0/16".parse().unwrap()]);
        assert!(permits(&rule, "10.1.2.3") && permits(&rule, "::ffff:10.1.2.3"));
        assert!(!permits(&rule, "10.2.0.0") && !permits(&rule, "127.0.0.1"));
    }

    #[test]
    fn look_alikes_are_not_loopback() {
        for url in [
            "http://localhost:5173",
            "http://app.localhost",
            "http://127.0.0.2",
            "http://0x7f.1",
            "https://[::1]:8",
        ] {
            assert!(is_loopback(&url.parse().unwrap()), "{url}");
        }
        for url in ["http://localhost.example", "http://127.0.0.1.example", "http://notlocalhost"] {
            assert!(!is_private(&url.parse().unwrap()), "{url}");
        }
    }
}
