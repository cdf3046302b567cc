//! CIDs and paths as people paste them.

use std::str::FromStr;

use ipld_core::cid::multibase::{self, Base};
use percent_encoding::percent_decode_str;
use waymark_block::Link;

/// How many characters DNS allows between two dots.
pub const MAX_LABEL_LENGTH: usize = 63;

/// A CID, and a path under it.
#[derive(Debug, Clone)]
pub struct Address {
    /// Where the path starts.
    pub root: Link,
    /// Its names.
    pub segments: Vec<String>,
}

impl FromStr for Address {
    type Err = &'static str;

    /// Takes `CID/path`, `/ipfs/CID/path`, `ipfs://CID/path`, and a gateway's URL in either style.
    fn from_str(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        // Base64 has slashes of its own.
        if let Ok(root) = text.parse() {
            return Ok(Self { root, segments: Vec::new() });
        }
        let (path, is_url) = match text.split_once("://") {
            Some((scheme, rest)) if !scheme.contains('/') => {
                (path_of(scheme, rest.split(['?', '#']).next().unwrap_or(rest)), true)
            }
            _ => (text.strip_prefix("/ipfs/").unwrap_or(text).to_owned(), false),
        };
        let mut parts = path.split('/').filter(|part| !part.is_empty());
        let root = parts
            .next()
            .and_then(|cid| cid.parse().ok())
            .ok_or("expected a CID, ipfs://CID, or a gateway's URL")?;
        let decode = |part: &str| {
            if is_url {
                percent_decode_str(part).decode_utf8_lossy().into_owned()
            } else {
                part.to_owned()
            }
        };
        Ok(Self { root, segments: parts.map(decode).collect() })
    }
}

/// `root` as the first label of a host: its CIDv1 in base32, or in base36 if only that fits.
pub fn dns_label(root: &Link) -> Option<String> {
    let bytes = Link::new(root.codec, root.digest.clone()).to_bytes();
    // Neither is shorter than the bytes, and base36 takes quadratic time.
    if bytes.len() > MAX_LABEL_LENGTH {
        return None;
    }
    let labels = [Base::Base32Lower, Base::Base36Lower].map(|base| multibase::encode(base, &bytes));
    labels.into_iter().find(|label| label.len() <= MAX_LABEL_LENGTH)
}

fn path_of(scheme: &str, rest: &str) -> String {
    let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
    match host.split_once(".ipfs.").filter(|(cid, _)| cid.parse::<Link>().is_ok()) {
        Some((cid, _)) => format!("{cid}/{path}"),
        None if scheme == "ipfs" => rest.to_owned(),
        None => {
            // A path under a manifest is not a path in its DAG, so only the root is taken.
            let of_manifest = || {
                rest.split_once("/manifests/")
                    .filter(|(_, cid)| !cid.trim_end_matches('/').contains('/'))
            };
            rest.split_once("/ipfs/")
                .or_else(of_manifest)
                .map(|(_, path)| path.to_owned())
                .unwrap_or_default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_names_the_same_file() {
        let cid = "bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354";
        for text in [
            format!(" {cid}/a b/c/ "),
            format!("/ipfs/{cid}/a b/c"),
            "ipfs://QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn/a%20b/c".to_owned(),
            format!("https://gateway.example/prefix/ipfs/{cid}/a%20b/c?format=car"),
            format!("https://{cid}.ipfs.gateway.example/a%20b/c#top"),
        ] {
            let Address { root, segments } = text.parse().unwrap();
            assert_eq!(
                (root, segments),
                (cid.parse().unwrap(), vec!["a b".into(), "c".into()]),
                "{text}"
            );
        }
        assert!(
            format!("http://service.example/manifests/{cid}/")
                .parse::<Address>()
                .unwrap()
                .segments
                .is_empty()
        );
        for text in [
            &format!("http://service.example/manifests/{cid}/a"),
            "",
            "/",
            "https://gateway.example/",
            "ipfs://",
            "words",
        ] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
