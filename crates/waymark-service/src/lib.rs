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

mod access;
mod background;
mod browse;
mod capabilities;
mod claims;
mod config;
mod dispatch;
mod entities;
mod holdings;
mod indexers;
mod ingest;
mod manifests;
mod reads;
mod receipts;
mod refusal;
mod remote;
mod tasks;
mod upkeep;

use std::sync::Arc;

pub use background::Background;
pub use browse::ChainLink;
pub use claims::ClaimQuery;
pub use config::{Admission, Config, Limits};
pub use dispatch::MessageFailure;
pub use entities::{FileUpload, Uploaded, Writer};
pub use indexers::{Indexer, IndexerStatus, Overview, Stage, Status, Trouble};
pub use manifests::PublishedManifest;
pub use reads::{BlockBytes, ByteStream};
pub use refusal::{Failure, Fault, Refusal, RefusalName};
pub use remote::Origin;
use tokio::sync::{Mutex, Semaphore, watch};
use url::Url;
use waymark_block::Digest;
use waymark_fetch::Fetcher;
use waymark_ipni::Publisher;
use waymark_store::{BlobStore, Catalog};
use waymark_ucan::{Authority, Did, Signer};

/// One running Waymark. Clones share it.
#[derive(Clone)]
pub struct Service(Arc<Inner>);

struct Inner {
    config: Config,
    signer: Signer,
    key_did: Did,
    authority: Authority,
    publisher: Arc<Publisher>,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
    fetcher: Fetcher,
    proof_slots: Semaphore,
    /// Apart from those, so that readers cannot hold up writers.
    manifest_slots: Semaphore,
    rate_limit: access::RateLimit,
    indexers: Vec<Arc<indexers::Tracked>>,
    fetches: indexers::Fetches,
    announcement_due: watch::Sender<()>,
    /// Signals anything after which an indexer may have moved.
    activity: watch::Sender<()>,
    reclaiming: Mutex<()>,
    surveying: Mutex<()>,
    /// The place in the chain up to which held content was examined ahead of a stalled survey.
    overtaken: Mutex<u64>,
    manifests: manifests::Cache,
    started: i64,
    computed_pieces: capabilities::PieceCache,
}

impl Service {
    /// Takes over the chain in `catalog` under `signer`'s key, and answers as `signer`'s DID.
    pub async fn open(
        config: Config,
        signer: Signer,
        catalog: Arc<dyn Catalog>,
        blobs: Arc<dyn BlobStore>,
    ) -> Result<Self, Fault> {
        let publisher = Publisher::new(signer.seed(), &config.public_url).map_err(Fault::new)?;
        // Claims that an earlier run advertised still need their address.
        let has_claims = config.advertise_claims
            || catalog.head().await?.is_some_and(|head| head.addresses.len() > 1);
        let publisher = Arc::new(if has_claims { publisher.serving_claims() } else { publisher });
        match blobs.catalog_id().await? {
            Some(id) if id == catalog.id() => {}
            None if !catalog.has_content().await? => blobs.set_catalog_id(catalog.id()).await?,
            _ => {
                return Err(Fault::new(
                    "the catalog and the blob store do not belong together; check --store and --blobs",
                ));
            }
        }
        catalog.adopt(Arc::clone(&publisher), now()).await?;
        let authority = Authority::new(signer.did(), signer.public_key(), config.limits.message);
        Ok(Self(Arc::new(Inner {
            key_did: signer.as_key().did().clone(),
            authority: authority.with_vocabulary(capabilities::W3up),
            fetcher: Fetcher::new(config.fetch.clone()).map_err(Fault::new)?,
            proof_slots: Semaphore::new(
                config.limits.concurrent_proofs.clamp(1, Semaphore::MAX_PERMITS),
            ),
            manifest_slots: Semaphore::new(manifests::LOADED_AT_ONCE),
            rate_limit: access::RateLimit::new(config.limits.invocation_rate),
            indexers: indexers::Tracked::load(&config.indexers, &*catalog).await?,
            fetches: indexers::Fetches::default(),
            announcement_due: watch::Sender::new(()),
            activity: watch::Sender::new(()),
            reclaiming: Mutex::new(()),
            surveying: Mutex::new(()),
            overtaken: Mutex::new(0),
            manifests: manifests::Cache::default(),
            started: now(),
            computed_pieces: capabilities::PieceCache::default(),
            config,
            signer,
            publisher,
            catalog,
            blobs,
        })))
    }

    /// The audience of invocations.
    pub fn did(&self) -> &Did {
        self.0.signer.did()
    }

    /// The service's key as a `did:key`. It names the service's own space.
    pub fn key_did(&self) -> &Did {
        &self.0.key_did
    }

    /// The identity and address that indexers know.
    pub fn publisher(&self) -> &Publisher {
        &self.0.publisher
    }

    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The public URL of `path`, which starts with a slash.
    pub fn url(&self, path: &str) -> String {
        join(&self.0.config.public_url, path)
    }

    /// Where `blob` is served.
    pub fn blob_url(&self, blob: &Digest) -> String {
        self.url(&format!("/blob/{blob}"))
    }
}

fn join(base: &Url, path: &str) -> String {
    format!("{}{path}", base.as_str().trim_end_matches('/'))
}

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

fn nonce() -> Result<Vec<u8>, Fault> {
    let mut nonce = vec![0; 12];
    getrandom::fill(&mut nonce).map_err(Fault::new)?;
    Ok(nonce)
}

/// Unix seconds as RFC 3339 text.
pub fn timestamp(seconds: i64) -> String {
    jiff::Timestamp::from_second(seconds).unwrap_or_default().to_string()
}
