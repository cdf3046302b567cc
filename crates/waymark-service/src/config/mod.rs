//! What the operator decides.

mod content_host;
mod indexer;
mod origin;

use std::{num::NonZeroU32, path::PathBuf, time::Duration};

use url::Url;
use waymark_fetch::{FetchSettings, IpNet};
use waymark_store::Quota;
use waymark_ucan::Did;

pub use self::{content_host::ContentHost, indexer::Indexer, origin::Origin};

/// How long an upload's address stays open. A blob that is older and not held is nobody's.
pub(crate) const ALLOCATION_SECONDS: i64 = 24 * 60 * 60;

/// How a service behaves.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The base URL that advertisements, allocations and location claims give.
    pub public_url: Url,
    /// Which spaces may write.
    pub admission: Admission,
    /// Serves content only in forms that a client can verify: blocks, CARs and blobs.
    pub trustless_only: bool,
    /// The names, beside `localhost`, under which each CID is served as a site.
    pub content_hosts: Vec<ContentHost>,
    /// Files of IPIP-383 rules, which are read again when they change. A later one overrules.
    pub denylists: Vec<PathBuf>,
    /// Accepts indexes whose DAG has missing blocks. Every slice is still proven.
    pub allow_partial_dags: bool,
    /// Refuses indexes with blocks that are too large for IPFS clients, which are otherwise warned of.
    pub refuse_oversized_blocks: bool,
    /// Lets entities be written with no token, in the service's own space.
    pub anonymous_entities: bool,
    /// The indexers to tell and to watch.
    pub indexers: Vec<Indexer>,
    /// How long an indexer may take before it is called stalled. It also paces reminders and audits.
    pub patience: Duration,
    /// Advertisements a second, after a burst of 30. Past it, small indexes wait and share packs.
    pub advertisement_rate: Option<f64>,
    /// How long a pack may go on advertising a removed index, unless a quarter of it is removed.
    pub repack_after: Duration,
    /// How long content may have no good source before it is withdrawn from indexers.
    pub withdraw_after: Duration,
    /// Bytes a second at which held blobs are hashed in the background. Zero turns that off.
    pub scrub_rate: u64,
    /// The rest between two passes of that scrub.
    pub scrub_interval: Duration,
    /// How long a receipt is kept after its invocation has lapsed.
    pub receipt_retention: Duration,
    /// How long a blob that the catalog does not know is kept apart before it is deleted.
    pub quarantine: Duration,
    /// The sweep stops if more than this percentage of the blobs is unknown to the catalog.
    pub max_sweep_percent: u8,
    /// Also advertises a signed index claim for each new index.
    pub advertise_claims: bool,
    /// Where a path manifest's ids that are not held here are fetched from.
    pub arweave_gateway: Option<Url>,
    /// Where spaces' blobs can be fetched from, without a claim for each.
    pub origins: Vec<Origin>,
    /// Storage nodes whose location claims count for any space.
    pub trusted_nodes: Vec<Did>,
    /// Proxies whose `X-Forwarded-For` header gives a client's address, and whose
    /// `X-Forwarded-Host` may name a site.
    pub trusted_proxies: Vec<IpNet>,
    /// What may be fetched for users.
    pub fetch: FetchSettings,
    /// Bounds on one request, and on one space.
    pub limits: Limits,
}

impl Config {
    /// A closed service at `public_url`, with the default limits.
    pub fn new(public_url: Url) -> Self {
        Self {
            public_url,
            admission: Admission::Allowed,
            trustless_only: false,
            content_hosts: Vec::new(),
            denylists: Vec::new(),
            allow_partial_dags: false,
            refuse_oversized_blocks: false,
            anonymous_entities: false,
            indexers: Vec::new(),
            patience: Duration::from_secs(300),
            advertisement_rate: None,
            repack_after: Duration::from_secs(600),
            withdraw_after: Duration::from_secs(60 * 60),
            scrub_rate: 4 << 20,
            scrub_interval: Duration::from_secs(7 * 24 * 60 * 60),
            receipt_retention: Duration::from_secs(30 * 24 * 60 * 60),
            quarantine: Duration::from_secs(7 * 24 * 60 * 60),
            max_sweep_percent: 10,
            advertise_claims: false,
            arweave_gateway: None,
            origins: Vec::new(),
            trusted_nodes: Vec::new(),
            trusted_proxies: Vec::new(),
            fetch: FetchSettings::default(),
            limits: Limits::default(),
        }
    }
}

/// Who may write. Anyone can mint a `did:key`, so a valid signature is not enough.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Admission {
    /// Every space, because only this machine can connect. Proxies, sites and pages from elsewhere may not write.
    Local,
    /// The spaces that the operator allows, and the service's own.
    Allowed,
    /// Every space.
    Open,
}

/// Bounds on the work, memory and disk that requests can take.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Limits {
    /// Bounds on a message.
    pub message: waymark_ucan::Limits,
    /// Bytes in a blob. Bounds the disk that one allocation can take.
    pub blob_bytes: u64,
    /// Bounds on an index.
    pub index: waymark_dag::Limits,
    /// Bytes in a manifest, with its aliases expanded and the files that it names. Bounds memory.
    pub manifest_bytes: u64,
    /// Indexes and pieces being proven at once from held blobs, and as many from origins; the rest
    /// wait. Bounds threads.
    pub concurrent_proofs: usize,
    /// What the proofs of large indexes may take together, by an estimate; the rest wait.
    pub proof_memory: u64,
    /// Messages at work at once, and as many uploads; the rest wait. Bounds buffers and open files.
    pub concurrent_writes: usize,
    /// What the messages in flight may take, by an estimate; the rest wait.
    pub message_memory: u64,
    /// What the answers to reads may take until they are sent, by an estimate; the rest wait.
    pub answer_memory: u64,
    /// How long a request may wait for memory, a slot or its space's rate, before it is refused.
    pub max_wait: Duration,
    /// Connections to one listener. By default 4,096, and never more than the open files allow.
    pub connections: Option<u64>,
    /// How far a client may fall behind 4 KiB a second, sending or reading, before it is dropped.
    pub stall_timeout: Duration,
    /// Bytes that uploads must leave free on the blobs' disk, so that removals can still be
    /// committed. By default it is a tenth of the disk, up to 1 GiB. It is never under 1 MiB.
    pub free_space: Option<u64>,
    /// What one space may hold and publish.
    pub quota: Quota,
    /// Invocations a second on one space.
    pub invocation_rate: Option<NonZeroU32>,
    /// Logins that may wait for the operator at once. Anyone can ask, so this bounds their writes.
    pub login_requests: usize,
    /// Spaces that one account may have admitted. Each has a quota of its own.
    pub account_spaces: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message: waymark_ucan::Limits::default(),
            blob_bytes: 4 << 30,
            index: waymark_dag::Limits::default(),
            manifest_bytes: waymark_manifest::Options::default().max_bytes,
            concurrent_proofs: 8,
            proof_memory: 4 << 30,
            concurrent_writes: 512,
            message_memory: 256 << 20,
            answer_memory: 512 << 20,
            max_wait: Duration::from_secs(20),
            connections: None,
            stall_timeout: Duration::from_secs(60),
            free_space: None,
            quota: Quota::default(),
            invocation_rate: None,
            login_requests: 256,
            account_spaces: 100,
        }
    }
}
