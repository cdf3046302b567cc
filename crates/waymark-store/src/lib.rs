//! What Waymark keeps: the [`Catalog`] of facts, and the [`BlobStore`] of bytes.
//!
//! A write that returns has been synced, and survives a crash whole. A write that fails may or
//! may not have happened, but never in part. Blobs are stored before the catalog names them, so
//! a crash can leave bytes that nothing refers to, and never the reverse.
//!
//! ```
//! use waymark_block::Digest;
//! use waymark_store::{BlobStore, DiskBlobs};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let folder = tempfile::tempdir()?;
//! let blob = Digest::sha256(b"hello");
//! let blobs = DiskBlobs::open(folder.path())?;
//! let mut writer = blobs.create(&blob).await?;
//! writer.append("hello".into()).await?;
//! assert_eq!(blobs.size(&blob).await?, None);
//! writer.commit().await?;
//! assert_eq!(blobs.open(&blob).await?.read(1, 3).await?, "ell");
//! # Ok(())
//! # }
//! ```

mod accounts;
mod audit;
mod backup;
mod blobs;
mod briefing;
mod bucket;
mod catalog;
mod chores;
mod commit;
#[cfg(test)]
mod contract;
mod disk;
mod embedded;
mod entities;
mod entries;
mod error;
mod eviction;
mod fact;
mod fault;
#[cfg(test)]
mod fixtures;
mod footprint;
mod format;
mod health;
mod indexers;
mod live_audit;
#[cfg(test)]
mod model;
mod notes;
mod oversight;
mod packable;
mod packer;
mod packs;
mod page;
mod postgres;
mod records;
mod removal;
mod repair;
mod rootless;
mod rules;
mod rulings;
mod tally;
mod tidy;
mod trace;
mod upgrade;
mod wholeness;
pub mod witness;
mod writes;

pub use accounts::{AccountChange, AccountRecord, AccountRecords, KeptDelegation, LoginRequest};
pub use audit::{Audit, audit};
pub use backup::{Backup, Contents, Restored, back_up};
pub use blobs::{BlobReader, BlobStore, BlobWriter, DiskSpace};
pub use briefing::{Briefing, Inquiry};
pub use bucket::BucketBlobs;
pub use catalog::Catalog;
pub use chores::{age_receipts, prune_slices};
pub use disk::DiskBlobs;
pub use embedded::EmbeddedCatalog;
pub use entities::{Relative, Standing, VersionRecord};
pub use error::{Conflict, Result, StoreError};
pub use eviction::{Evicted, purge, take_down};
pub use health::{Ailment, HealthRecords, Symptom};
pub use indexers::{IndexerState, Progress};
pub use live_audit::audit_live;
pub use oversight::{Oversight, SpaceRecord};
pub use packer::tend_chain;
pub use packs::{PackRecord, Ration, Withdrawal};
pub use page::Page;
pub use postgres::PostgresCatalog;
pub use records::{
    Allocation, Epoch, Head, Holding, IndexRecord, ManifestRecord, Placement, RemoteBlob, Source,
    StoredReceipt, Suspension, Upload, Usage,
};
pub use removal::{GiveUp, GivenUp, Kept};
pub use repair::{Findings, repair};
pub use rootless::{Reprieve, RootlessPlan, is_in_rootless, plan_rootless_removal};
pub use rulings::{Order, Ruling};
pub use upgrade::{finish_upgrade, upgrade};
pub use wholeness::{Wholeness, WholenessCheck};
pub use writes::{
    Added, Change, Publication, Quota, Removal, Removed, SignReceipt, Unwanted, Write,
};
