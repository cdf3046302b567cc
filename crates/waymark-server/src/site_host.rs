//! Which hosts are sites', and the root that each names. No IO.

use axum::http::uri::Authority;
use waymark_block::Link;
use waymark_dag::read::{MAX_LABEL_LENGTH, dns_label};
use waymark_service::{ContentHost, RefusalName};

use crate::reply::Problem;

/// What comes between the first label and the gateway's name. Only the first is served.
const NAMESPACES: [&str; 2] = [".ipfs.", ".ipns."];
/// The multibase prefixes of base32, base36 and hex, in which letter case means nothing.
const CASELESS_BASES: [char; 3] = ['b', 'k', 'f'];

/// A host under `ipfs.NAME` or `ipns.NAME`. It is in the extensions of each request to one.
#[derive(Debug, Clone)]
pub(crate) struct SiteHost {
    /// As it was sent. It need not be a CID.
    label: String,
    /// The rest of the host, with its port.
    rest: String,
}

/// What a host's label stands for.
#[derive(Debug, PartialEq)]
pub(crate) enum Named {
    Root(Link),
    /// A CID in a spelling that a browser could not ask for, and the host that it can.
    Moved(String),
}

impl SiteHost {
    /// `None` unless `host` is under `localhost` or one of `parents`.
    pub(crate) fn parse(host: &[u8], parents: &[ContentHost]) -> Option<Self> {
        let authority = Authority::try_from(host).ok()?;
        let name = authority.host();
        let lower = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
        let mut parents = parents.iter().map(ContentHost::name).chain(["localhost"]);
        let label_length = parents.find_map(|parent| {
            let start = lower.strip_suffix(parent)?;
            NAMESPACES.iter().find_map(|namespace| start.strip_suffix(namespace)).map(str::len)
        })?;
        let port = authority.port_u16().map(|port| format!(":{port}")).unwrap_or_default();
        Some(Self {
            label: name.get(..label_length)?.to_owned(),
            rest: format!("{}{port}", &lower[label_length..]),
        })
    }

    /// Whether any gateway, this one or another, would serve a site at the lower-case `name`.
    pub(crate) fn is_of_any_gateway(name: &str) -> bool {
        NAMESPACES.iter().any(|namespace| name.contains(namespace))
    }

    pub(crate) fn label(&self) -> &str {
        &self.label
    }

    pub(crate) fn named(&self) -> Result<Named, Problem> {
        let label = &self.label;
        let invalid = |reason: &str| {
            let message = format!("the host starts with \"{label:.200}\", {reason}");
            Problem::bad_request(RefusalName::InvalidCID, message)
        };
        if !self.rest.starts_with(NAMESPACES[0]) {
            return Err(invalid("an IPNS name; this service has only CID.ipfs hosts"));
        }
        let lower = label.to_ascii_lowercase();
        let is_caseless = lower.starts_with(CASELESS_BASES);
        let spelling = if is_caseless { &lower } else { label };
        match spelling.parse() {
            Ok(root) if is_caseless && label.len() <= MAX_LABEL_LENGTH => Ok(Named::Root(root)),
            Ok(root) => match dns_label(&root) {
                Some(label) => Ok(Named::Moved(format!("{label}{}", self.rest))),
                None => Err(invalid("a CID too long for a DNS label; ask for /ipfs/CID instead")),
            },
            Err(_) if lower.starts_with("qm") => Err(invalid(
                "perhaps a CIDv0 that has lost its capitals; use its CIDv1, which starts with b",
            )),
            Err(_) => Err(invalid("which is not a CID")),
        }
    }
}

#[cfg(test)]
mod tests {
    use waymark_block::{Digest, codec};

    use super::*;

    const V0: &str = "QmbWqxBEKC3P8tqsKc98xmWNzrzDtRLMiMPL8wBuTGsMnR";
    const V1: &str = "bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi";

    fn named(host: &str) -> Option<Result<Named, String>> {
        let host = SiteHost::parse(host.as_bytes(), &["sites.example:443".parse().unwrap()])?;
        Some(host.named().map_err(|problem| problem.message))
    }

    #[test]
    fn case_port_and_a_final_dot_do_not_count() {
        for host in [
            format!("{V1}.ipfs.localhost"),
            format!("{V1}.ipfs.localhost.:7470"),
            format!("{V1}.ipfs.sites.example:8443").to_uppercase(),
        ] {
            assert_eq!(named(&host), Some(Ok(Named::Root(V1.parse().unwrap()))), "{host}");
        }
    }

    #[test]
    fn other_hosts_are_no_sites() {
        let parents =
            ["ipfs.example", "ipfs.localhost.example", "ipfs.mysites.example", "localhost"];
        for host in parents.map(|parent| format!("{V1}.{parent}")) {
            assert_eq!(named(&host), None, "{host}");
        }
        for host in ["", "localhost", "ipfs.localhost", "sites.example", "[::1]:80", "é"] {
            assert_eq!(named(host), None, "{host}");
        }
    }

    #[test]
    fn a_cid_that_no_browser_could_ask_for_is_moved_or_refused() {
        let moved = Named::Moved(format!("{V1}.ipfs.localhost:7470"));
        assert_eq!(named(&format!("{V0}.ipfs.localhost:7470")), Some(Ok(moved)));

        let inline = |length: u8| {
            let digest = [vec![0, length], vec![7; length.into()]].concat();
            Link::new(codec::RAW, Digest::new(digest).unwrap())
        };
        let Some(Ok(Named::Moved(host))) = named(&format!("{}.ipfs.localhost", inline(36))) else {
            panic!("base36 has room for it");
        };
        assert_eq!(named(&host), Some(Ok(Named::Root(inline(36)))));

        for (host, reason) in [
            (format!("{}.ipfs.localhost", inline(64)), "too long"),
            (format!("{}.ipfs.localhost", V0.to_lowercase()), "CIDv0"),
            (format!("www.{V1}.ipfs.localhost"), "not a CID"),
            (format!("{V1}.ipns.localhost"), "IPNS"),
        ] {
            assert!(named(&host).unwrap().unwrap_err().contains(reason), "{host}");
        }
    }
}
