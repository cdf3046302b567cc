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
//! let folder = tempfile::tempdir()?;
//! let key = Signer::generate()?;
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

mod accounts;
mod admission;
mod ailments;
mod arguments;
mod background;
mod bar;
mod basis;
mod block_sizes;
mod byte_stream;
mod capabilities;
mod census;
mod clock;
mod config;
mod denylist;
mod dispatch;
mod enforcing;
mod entities;
mod health;
mod identity;
mod in_use;
mod indexers;
mod manifests;
mod packing;
mod parts;
mod proof;
mod reading;
mod refusal;
mod remote;
mod rulings;
mod service;
mod status;
mod tasks;
#[cfg(test)]
mod testing;
mod tidying;
mod trail;
mod upkeep;
mod witnessing;
mod writing;

pub use background::Background;
pub use block_sizes::{OversizedIndex, OversizedIndexes};
pub use byte_stream::ByteStream;
pub use capabilities::abilities;
pub use clock::timestamp;
pub use config::{Admission, Config, ContentHost, Indexer, Limits, Origin};
pub use dispatch::MessageFailure;
pub use entities::{FileUpload, Made, Uploaded, Writer};
pub use health::Sources;
pub use manifests::{ArweaveAnswer, ArweaveFile, PublishedManifest};
pub use reading::{BlockBytes, ChainLink, ClaimQuery, Copies, ReadAhead};
pub use refusal::{Failure, Fault, Refusal, RefusalName};
pub use service::Service;
pub use status::{IndexerStatus, Overview, Queued, SourceTrouble, Stage, Status, Trouble};
pub use upkeep::{Deletions, StuckDeletion, Sweep};
