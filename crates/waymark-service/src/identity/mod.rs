//! Who the service is, where it is, and what it signs.

mod claims;
mod forge;
mod legacy;
mod receipts;

use std::sync::Arc;

pub(crate) use claims::{LOCATION, Site};
pub(crate) use forge::describe_blob;
pub(crate) use receipts::{Success, Ticket, from_stored, to_stored};
use url::Url;
use waymark_block::Digest;
use waymark_ipni::Publisher;
use waymark_ucan::{Did, Signer};

use crate::Fault;

/// The service's key, under each of its names, and its public URL.
pub(crate) struct Identity {
    signer: Signer,
    key_did: Did,
    publisher: Arc<Publisher>,
    public_url: Url,
}

impl Identity {
    pub(crate) fn new(
        signer: Signer,
        public_url: &Url,
        serves_claims: bool,
    ) -> Result<Self, Fault> {
        let mut publisher = Publisher::new(signer.seed(), public_url).map_err(Fault::new)?;
        if serves_claims {
            publisher = publisher.serving_claims();
        }
        Ok(Self {
            key_did: signer.as_key().did().clone(),
            signer,
            publisher: Arc::new(publisher),
            public_url: public_url.clone(),
        })
    }

    pub(crate) fn signer(&self) -> &Signer {
        &self.signer
    }

    /// The audience of invocations.
    pub(crate) fn did(&self) -> &Did {
        self.signer.did()
    }

    /// The key as a `did:key`. It names the service's own space.
    pub(crate) fn key_did(&self) -> &Did {
        &self.key_did
    }

    /// Whether `did` is the service, under either of its names.
    pub(crate) fn is_own(&self, did: &Did) -> bool {
        did == self.did() || did == self.key_did()
    }

    pub(crate) fn publisher(&self) -> &Arc<Publisher> {
        &self.publisher
    }

    /// The public URL of `path`, which starts with a slash.
    pub(crate) fn url(&self, path: &str) -> String {
        join(&self.public_url, path)
    }

    pub(crate) fn blob_url(&self, blob: &Digest) -> String {
        self.url(&format!("/blob/{blob}"))
    }
}

/// `path` under `base`. [`Url::join`] would drop the path that `base` has.
pub(crate) fn join(base: &Url, path: &str) -> String {
    format!("{}{path}", base.as_str().trim_end_matches('/'))
}

/// Random bytes that tell a task of the service's own making from any other.
pub(crate) fn nonce() -> Result<Vec<u8>, Fault> {
    let mut nonce = vec![0; 12];
    getrandom::fill(&mut nonce).map_err(Fault::new)?;
    Ok(nonce)
}
