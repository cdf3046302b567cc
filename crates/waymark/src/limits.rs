//! The settings of `waymark serve` that bound what others can make it spend.

use std::{num::NonZeroU32, time::Duration};

use clap::Args;
use waymark_fetch::FetchSettings;
use waymark_service::Limits;

use crate::values::size;

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct LimitSettings {
    /// Bytes in one invocation message
    #[arg(long, env = "WAYMARK_MAX_MESSAGE_SIZE", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = defaults().message.bytes)]
    max_message_size: u64,

    /// Decoded values in one message
    #[arg(long, env = "WAYMARK_MAX_MESSAGE_VALUES", value_name = "N", default_value_t = defaults().message.values)]
    max_message_values: usize,

    /// Memory for all the messages in flight; others wait
    #[arg(long, env = "WAYMARK_MAX_MESSAGE_MEMORY", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = defaults().message_memory)]
    max_message_memory: u64,

    /// Memory for all the answers that are being read; others wait
    #[arg(long, env = "WAYMARK_MAX_ANSWER_MEMORY", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = defaults().answer_memory)]
    max_answer_memory: u64,

    /// Memory for the proofs of all large indexes; others wait
    #[arg(long, env = "WAYMARK_MAX_PROOF_MEMORY", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = defaults().proof_memory)]
    max_proof_memory: u64,

    /// Invocations in one message
    #[arg(long, env = "WAYMARK_MAX_INVOCATIONS", value_name = "N", default_value_t = defaults().message.invocations)]
    max_invocations: usize,

    /// Delegations between a space and the agent who acts on it
    #[arg(long, env = "WAYMARK_MAX_PROOF_DEPTH", value_name = "N", default_value_t = defaults().message.proof_depth)]
    max_proof_depth: usize,

    /// Steps in judging the delegations and policies of one message
    #[arg(long, env = "WAYMARK_MAX_MESSAGE_STEPS", value_name = "N", default_value_t = defaults().message.steps)]
    max_message_steps: usize,

    /// Signatures of delegations, and of concluded receipts, that are checked for one message
    #[arg(long, env = "WAYMARK_MAX_MESSAGE_SIGNATURES", value_name = "N")]
    #[arg(default_value_t = defaults().message.signatures)]
    max_message_signatures: usize,

    /// Nesting of lists and maps in a message or block, from 8 to 128
    #[arg(long, env = "WAYMARK_MAX_NESTING", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(8..=128))]
    #[arg(default_value_t = defaults().message.nesting as u8)]
    max_nesting: u8,

    /// Bytes in one blob
    #[arg(long, env = "WAYMARK_MAX_BLOB_SIZE", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = defaults().blob_bytes)]
    max_blob_size: u64,

    /// Bytes in one index, with its linked shard lists
    #[arg(long, env = "WAYMARK_MAX_INDEX_SIZE", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = defaults().index.index_bytes)]
    max_index_size: u64,

    /// Slices in one index
    #[arg(long, env = "WAYMARK_MAX_SLICES", value_name = "N", default_value_t = defaults().index.slices)]
    max_slices: usize,

    /// Shard lists in one index
    #[arg(long, env = "WAYMARK_MAX_SHARDS", value_name = "N", default_value_t = defaults().index.shards)]
    max_shards: usize,

    /// Times over that an index's slices may cover a blob
    #[arg(long, env = "WAYMARK_MAX_COVERAGE", value_name = "N", default_value_t = defaults().index.coverage)]
    max_coverage: u64,

    /// Slices that may share one byte
    #[arg(long, env = "WAYMARK_MAX_OVERLAP", value_name = "N", default_value_t = defaults().index.overlap)]
    max_overlap: usize,

    /// Bytes in a block that is read for its links
    #[arg(long, env = "WAYMARK_MAX_NODE_SIZE", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = defaults().index.node_bytes)]
    max_node_size: u64,

    /// Bytes in a manifest, with its aliases expanded and the files that it names
    #[arg(long, env = "WAYMARK_MAX_MANIFEST_SIZE", value_name = "SIZE")]
    #[arg(value_parser = size, default_value_t = defaults().manifest_bytes)]
    max_manifest_size: u64,

    /// Indexes and pieces proven at once, and as many from origins; others wait
    #[arg(long, env = "WAYMARK_MAX_CONCURRENT_PROOFS", value_name = "N")]
    #[arg(default_value_t = defaults().concurrent_proofs)]
    max_concurrent_proofs: usize,

    /// Messages at work at once, and as many uploads; others wait
    #[arg(long, env = "WAYMARK_MAX_CONCURRENT_WRITES", value_name = "N")]
    #[arg(default_value_t = defaults().concurrent_writes)]
    max_concurrent_writes: usize,

    /// Seconds that a request may wait for memory, a slot or its rate, before it is refused
    #[arg(long, env = "WAYMARK_MAX_WAIT", value_name = "SECONDS")]
    #[arg(default_value_t = defaults().max_wait.as_secs() as u32)]
    max_wait: u32,

    /// Open connections; an eighth is kept for the chain and health checks [default: 4096, if the open files allow]
    #[arg(long, env = "WAYMARK_MAX_CONNECTIONS", value_name = "N", value_parser = clap::value_parser!(u64).range(2..))]
    max_connections: Option<u64>,

    /// Seconds that a client may fall behind 4 KiB a second, sending or reading, before it is dropped
    #[arg(long, env = "WAYMARK_STALL_TIMEOUT", value_name = "SECONDS", default_value = "60")]
    stall_timeout: NonZeroU32,

    /// Fetches from origins at once
    #[arg(long, env = "WAYMARK_MAX_CONCURRENT_FETCHES", value_name = "N")]
    #[arg(default_value_t = FetchSettings::default().concurrency)]
    pub(crate) max_concurrent_fetches: usize,

    /// Seconds that an origin may stay silent, or fall behind 64 KiB a second
    #[arg(long, env = "WAYMARK_FETCH_TIMEOUT", value_name = "SECONDS")]
    #[arg(default_value_t = FetchSettings::default().timeout.as_secs() as u32)]
    pub(crate) fetch_timeout: u32,

    /// Bytes that uploads must leave free on the blobs' disk [default: a tenth of it, up to 1GiB]
    #[arg(long, env = "WAYMARK_MIN_FREE_SPACE", value_name = "SIZE", value_parser = size)]
    min_free_space: Option<u64>,

    /// Bytes of blobs that one space may hold here [default: no limit]
    #[arg(long, env = "WAYMARK_MAX_SPACE_BYTES", value_name = "SIZE", value_parser = size)]
    max_space_bytes: Option<u64>,

    /// Slices that one space may publish [default: no limit]
    #[arg(long, env = "WAYMARK_MAX_SPACE_SLICES", value_name = "N")]
    max_space_slices: Option<u64>,

    /// Invocations a second on one space [default: no limit]
    #[arg(long, env = "WAYMARK_MAX_INVOCATION_RATE", value_name = "N")]
    max_invocation_rate: Option<NonZeroU32>,

    /// Logins that may wait for `waymark account approve` at once
    #[arg(long, env = "WAYMARK_MAX_LOGIN_REQUESTS", value_name = "N", default_value_t = defaults().login_requests)]
    max_login_requests: usize,

    /// Spaces that one approved account may have admitted
    #[arg(long, env = "WAYMARK_MAX_ACCOUNT_SPACES", value_name = "N", default_value_t = defaults().account_spaces)]
    max_account_spaces: usize,
}

impl LimitSettings {
    pub(crate) fn limits(&self) -> Limits {
        let mut limits = defaults();
        limits.free_space = self.min_free_space;
        limits.quota.bytes = self.max_space_bytes;
        limits.quota.slices = self.max_space_slices;
        limits.invocation_rate = self.max_invocation_rate;
        limits.login_requests = self.max_login_requests;
        limits.account_spaces = self.max_account_spaces;
        limits.message.bytes = self.max_message_size;
        limits.message_memory = self.max_message_memory;
        limits.message.values = self.max_message_values;
        limits.message.invocations = self.max_invocations;
        limits.message.proof_depth = self.max_proof_depth;
        limits.message.steps = self.max_message_steps;
        limits.message.signatures = self.max_message_signatures;
        limits.message.nesting = self.max_nesting.into();
        limits.blob_bytes = self.max_blob_size;
        limits.index.nesting = self.max_nesting.into();
        limits.index.index_bytes = self.max_index_size;
        limits.index.slices = self.max_slices;
        limits.index.shards = self.max_shards;
        limits.index.coverage = self.max_coverage;
        limits.index.overlap = self.max_overlap;
        limits.index.node_bytes = self.max_node_size;
        limits.manifest_bytes = self.max_manifest_size;
        limits.concurrent_writes = self.max_concurrent_writes;
        limits.answer_memory = self.max_answer_memory;
        limits.max_wait = Duration::from_secs(self.max_wait.into());
        limits.connections = self.max_connections;
        limits.stall_timeout = Duration::from_secs(self.stall_timeout.get().into());
        limits.concurrent_proofs = self.max_concurrent_proofs;
        limits.proof_memory = self.max_proof_memory;
        limits
    }
}

fn defaults() -> Limits {
    Limits::default()
}
