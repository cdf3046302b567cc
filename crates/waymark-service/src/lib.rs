//! Waymark's capabilities and reads, with no HTTP server.
//!
//! Every write takes one road: decode, authorise, admit, run, one durable commit, receipt,
//! announce. [`Service::execute`] is its start. A blob's bytes arrive beside it, through
//! [`Service::put_blob`], and only where an invocation has made room for them.
//!
//! ```
//! use std::sync::Arc;
//!
//! use waymark_service::{Config, Service};
//! use waymark_store::{DiskBlobs, EmbeddedCatalog};
//! use waymark_ucan::{Capability, Dialect, Signer, Task};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (folder, key) = (tempfile::tempdir()?, Signer::generate()?);
//! let catalog = Arc::new(EmbeddedCatalog::open_fjall(&folder.path().join("catalog"))?);
//! let blobs = Arc::new(DiskBlobs::open(&folder.path().join("blobs"))?);
//! let config = Config::new("https://waymark.example".parse()?);
//! let service = Service::open(config, key.clone(), catalog, blobs).await?;
//!
//! let task = Task::new(service.did(), Capability::new("upload/list", key.did()));
//! let message = Dialect::V1.encode_request(&[Dialect::V1.sign(task, &key)?], [])?;
//! let answer = service.execute(Dialect::V1, message.into()).await?;
//! let (receipts, _) = Dialect::V1.decode_response(&answer, &Default::default())?;
//! assert!(receipts[0].result().is_ok());
//! # Ok(())
//! # }
//! ```

mod admission;
mod arguments;
mod background;
mod basis;
mod capabilities;
mod clock;
mod config;
mod dispatch;
mod entities;
mod identity;
mod indexers;
mod manifests;
mod parts;
mod proof;
mod reading;
mod refusal;
mod remote;
mod service;
mod tasks;
#[cfg(test)]
mod testing;
mod upkeep;
mod writing;

use std::sync::Arc;

pub use background::Background;
pub use clock::timestamp;
pub use config::{Admission, Config, Indexer, Limits, Origin};
pub use dispatch::MessageFailure;
pub use entities::{FileUpload, Uploaded, Writer};
pub use indexers::{IndexerStatus, Overview, Stage, Status, Trouble};
pub use manifests::PublishedManifest;
pub use reading::{BlockBytes, ByteStream, ChainLink, ClaimQuery};
pub use refusal::{Failure, Fault, Refusal, RefusalName};
use waymark_block::Digest;
use waymark_ipni::Publisher;
use waymark_store::{BlobStore, Catalog};
use waymark_ucan::{Did, Signer};

use crate::{basis::Basis, clock::Clock, parts::Parts};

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
