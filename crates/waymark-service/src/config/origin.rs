//! Where the operator says that blobs can be fetched.

use std::str::FromStr;

use url::Url;
use waymark_block::{Digest, Link, codec};
use waymark_store::Source;
use waymark_ucan::Did;

/// A URL template under which the operator says that blobs can be fetched.
///
/// As text it is `TEMPLATE` for every space, or `SPACE=TEMPLATE` for one. `{blob}` stands for the
/// blob's `z…` multihash, `{blobCID}` for its CID as a CAR, and `{rawCID}` for its CID as raw bytes.
#[derive(Debug, Clone)]
pub struct Origin {
    space: Option<Did>,
    template: String,
}

impl Origin {
    pub(crate) fn source(&self, space: &Did, blob: &Digest) -> Option<Source> {
        let applies = self.space.as_ref().is_none_or(|only| only == space);
        applies.then(|| Source { url: self.expand(blob), offset: 0, length: None, node: None })
    }

    fn expand(&self, blob: &Digest) -> String {
        let cid = |codec: u64| Link::new(codec, blob.clone()).to_string();
        self.template
            .replace("{blob}", &blob.to_string())
            .replace("{blobCID}", &cid(codec::CAR))
            .replace("{rawCID}", &cid(codec::RAW))
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let origin =
            match text.trim().split_once('=').filter(|(space, _)| space.starts_with("did:")) {
                Some((space, template)) => Self {
                    space: Some(space.trim().parse().map_err(|error| format!("{error}"))?),
                    template: template.trim().to_owned(),
                },
                None => Self { space: None, template: text.trim().to_owned() },
            };
        let example = origin.expand(&Digest::sha256(&[]));
        if example == origin.template || example.contains(['{', '}']) {
            let names = "{blob}, {blobCID} or {rawCID}";
            return Err(format!("the template must name the blob with {names}, and nothing else"));
        }
        let is_http = Url::parse(&example)
            .is_ok_and(|url| matches!(url.scheme(), "http" | "https") && url.username().is_empty());
        if is_http {
            Ok(origin)
        } else {
            Err("the template must be an http:// or https:// URL without a user".to_owned())
        }
    }
}
