//! A client that signs invocations for a Waymark service, and publishes files through them.
//!
//! ```no_run
//! use waymark_client::{Agent, Client, PublishOptions};
//! use waymark_ucan::Signer;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect(&"http://127.0.0.1:7470".parse()?).await?;
//! let agent = Agent::owner(Signer::generate()?);
//! let published = client.publish(&agent, "photos".as_ref(), PublishOptions::default()).await?;
//! println!("{}", published.root);
//! # Ok(())
//! # }
//! ```

mod accounts;
mod agent;
mod browsing;
mod capabilities;
mod car_file;
mod client;
mod compact;
mod delivery;
mod doctor;
mod download;
mod entities;
mod error;
pub mod files;
mod import;
mod index_files;
mod invoke;
pub mod keyfile;
mod listing;
mod manifests;
mod oversight;
mod peer;
mod pile;
mod profile;
mod proof;
mod publish;
mod reads;
mod transport;
mod withdraw;

pub use accounts::{AccountSpace, AccountSummary, EndedLogins, Login, OldProfile};
pub use agent::{Agent, BridgeToken, Terms};
pub use browsing::Browsing;
pub use capabilities::{Kept, Removed, Selection, Spared};
pub(crate) use car_file::CarFile;
pub use client::Client;
pub use compact::Compacted;
pub use doctor::{Clients, Finding, Verdict};
pub use download::{
    DownloadOptions, Downloaded,
    dataset::{unpack_dataset, unpack_piece},
};
pub use entities::{Tip, Transferred, VersionSummary};
pub use error::{Error, Result};
pub use import::{
    FileFault, FileNote, ImportEvent, ImportOptions, ImportOutcome, ImportReport, Imported,
    looks_like_shards,
};
pub use index_files::{build_index, read_index, verify_index};
pub use invoke::Answer;
pub use listing::{Upload, UploadState};
pub use manifests::{
    ListedDataset, ListedManifest, LonePiece, ManifestList, Packed, PackedCar, RemovedDataset,
    SiteOptions, VerifiedPiece, check_manifest, check_manifest_at, check_manifest_from, is_piece,
    pack_dataset, pack_dataset_as, verify_dataset, verify_piece, verify_piece_of,
};
pub use oversight::{Evicted, Limit, Quota, SpaceUsage};
pub use profile::{Profile, Space};
pub use proof::Proof;
pub use publish::{
    Car, Event, Pattern, PublishOptions, Published, Repacked, Symlinks, Unreached, root_of,
    root_of_stream,
};
pub use reads::{
    IndexerStatus, Located, Overview, Queued, SourceTrouble, Sources, Status, Trouble,
};
pub use transport::ConnectOptions;
