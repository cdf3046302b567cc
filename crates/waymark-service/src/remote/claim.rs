//! What an `assert/location` says.

use ipld_core::ipld::Ipld;
use url::Url;
use waymark_block::{Cid, Digest, Hasher};
use waymark_store::Source;
use waymark_ucan::{Authorized, Did, Invocation};

use super::Remote;
use crate::{
    Refusal,
    arguments::{invalid, optional, required},
};

/// These bound what one claim adds to the catalog.
const MAX_URLS: usize = 8;
const MAX_URL_LENGTH: usize = 4096;

pub(crate) struct Claim {
    pub(crate) blob: Digest,
    /// The space that it is for. A trusted node may name none, and so speak for any.
    pub(crate) space: Option<Did>,
    pub(crate) sources: Vec<Source>,
}

impl Claim {
    /// The blob that a token is about, before anything else of it is checked.
    pub(crate) fn blob_of(token: &Invocation) -> Result<Digest, Refusal> {
        match token.arguments().get("content") {
            Some(Ipld::Map(_)) => required(token, "content.digest"),
            Some(Ipld::Bytes(_)) => required(token, "content"),
            _ => Ok(Digest::of(&required::<Cid>(token, "content")?)),
        }
    }

    pub(crate) fn read(remote: &Remote, claim: &Authorized) -> Result<Self, Refusal> {
        Self::of_token(remote, claim)
    }

    /// What a token says, whether or not it has the authority to.
    pub(crate) fn of_token(remote: &Remote, claim: &Invocation) -> Result<Self, Refusal> {
        let claimant = claim.subject();
        let node = remote.trusted_nodes.contains(claimant).then(|| claimant.clone());
        let space = if node.is_some() { optional(claim, "space")? } else { Some(claimant.clone()) };

        let urls: Vec<String> = required(claim, "location")?;
        // Our own address would let a space borrow another's blob by its digest alone.
        let own = remote.identity.url("/");
        let is_usable = |url: &String| {
            url.len() <= MAX_URL_LENGTH
                && Url::parse(url).is_ok_and(|url| !url.as_str().starts_with(&own))
        };
        if urls.is_empty() || urls.len() > MAX_URLS || !urls.iter().all(is_usable) {
            return Err(invalid("location", &format!("1 to {MAX_URLS} URLs outside this service")));
        }
        if !matches!(claim.arguments().get("range"), None | Some(Ipld::Null | Ipld::Map(_))) {
            return Err(invalid("range", "a map of `offset` and `length`"));
        }
        let offset = optional(claim, "range.offset")?.unwrap_or(0);
        let length = optional(claim, "range.length")?;
        let sources = urls
            .into_iter()
            .map(|url| Source { url, offset, length, node: node.clone() })
            .collect();
        let blob = Self::blob_of(claim)?;
        if blob.inline_content().is_some() || Hasher::new(&blob).is_err() {
            return Err(invalid("content", "a multihash that can be checked, and is not inline"));
        }
        Ok(Self { blob, space, sources })
    }
}
