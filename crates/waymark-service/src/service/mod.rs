//! The public face. It holds no state and decides nothing: each method hands its work to a part.

mod chain;
mod entities;
mod figures;
mod manifests;
mod reads;
mod takedowns;
mod upkeep;
mod writes;

use std::sync::Arc;

use waymark_block::Digest;
use waymark_ipni::Publisher;
use waymark_store::{BlobStore, Catalog};
use waymark_ucan::{Did, Signer};

use crate::{Background, Config, Fault, basis::Basis, clock::Clock, parts::Parts};

/// One running Waymark. Clones share it.
#[derive(Clone)]
pub struct Service(Arc<Parts>);

impl Service {
    /// Takes over the chain in `catalog` under `signer`'s key, and answers as `signer`'s DID.
    pub async fn open(
        config: Config,
        signer: Signer,
        catalog: Arc<dyn Catalog>,
        blobs: Arc<dyn BlobStore>,
    ) -> Result<Self, Fault> {
        let basis = Basis::open(config, Clock::system(), signer, catalog, blobs).await?;
        Ok(Self(Arc::new(Parts::open(&basis).await?)))
    }

    /// Starts announcing, tracking, sweeping and looking for manifests. Call it once the chain is
    /// being served, since indexers will fetch it at once.
    pub fn start(&self) -> Result<Background, Fault> {
        Background::start(&self.0)
    }

    /// For a clean stop, once requests and the [`Background`] have ended: brings the witness up to
    /// date, and flushes the catalog.
    pub async fn finish(&self) -> Result<(), Fault> {
        Ok(self.0.witnessing.finish().await?)
    }

    /// Ends once the catalog takes no more writes, and a new process would do better.
    pub async fn needs_restart(&self) {
        self.0.catalog.needs_restart().await;
    }

    /// The audience of invocations.
    pub fn did(&self) -> &Did {
        self.0.identity.did()
    }

    /// The service's key as a `did:key`. It names the service's own space.
    pub fn key_did(&self) -> &Did {
        self.0.identity.key_did()
    }

    /// The identity and address that indexers know.
    pub fn publisher(&self) -> &Publisher {
        self.0.identity.publisher()
    }

    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The public URL of `path`, which starts with a slash.
    pub fn url(&self, path: &str) -> String {
        self.0.identity.url(path)
    }

    /// Where `blob` is served.
    pub fn blob_url(&self, blob: &Digest) -> String {
        self.0.identity.blob_url(blob)
    }
}
