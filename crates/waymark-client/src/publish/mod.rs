//! Publishes a file, folder or CAR: encode, cut what the space lacks into shards, store them, add
//! the index.

mod attempt;
mod car;
mod car_reading;
mod dry_run;
mod earlier;
mod folder;
mod node;
mod packer;
mod paths;
mod patterns;
mod pipeline;
mod remote;
mod repack;
mod reuse;
mod shards;
mod source;

use std::{
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
};

use waymark_block::{Block, Cid, Digest};
use waymark_dag::{IndexBuilder, Oversized, unixfs::Profile};
use waymark_ucan::Did;

use self::{
    attempt::{Attempt, Fallback},
    source::Source,
};
pub use self::{
    car::{Car, Unreached},
    dry_run::{root_of, root_of_stream},
    folder::Symlinks,
    patterns::Pattern,
    repack::Repacked,
};
pub(crate) use self::{
    node::Node,
    paths::PRIVATE,
    remote::{survey_car, survey_shard},
    shards::{ShardWriter, whole_slice},
};
use crate::{Agent, Client, Result, capabilities::car_link};

/// How to publish.
#[derive(Clone)]
#[non_exhaustive]
pub struct PublishOptions {
    /// The size at which a shard is closed. One block may pass it alone.
    pub shard_size: u64,
    /// Includes a folder's entries whose names start with a dot.
    pub hidden: bool,
    /// Puts a single file inside a folder, so that it keeps its name.
    pub wrap: bool,
    /// Whether the path is a CAR whose own DAG is to be published. By default, if it ends in `.car`.
    pub car: Option<bool>,
    /// How files and folders become blocks, which decides their CIDs.
    pub layout: Profile,
    /// Choose among a folder's entries.
    pub patterns: Vec<Pattern>,
    /// By default Storacha's layout skips a folder's symbolic links, and the others keep them.
    pub symlinks: Option<Symlinks>,
    /// Whether to keep folders with nothing to publish. By default only Storacha's layout does not.
    pub empty_folders: Option<bool>,
    /// Sends no block that the space has, and lists the shard that holds it. On by default.
    pub reuse: bool,
    /// Told of progress.
    pub observer: Arc<dyn Fn(Event) + Send + Sync>,
}

/// Progress of one publication.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// There are about this many bytes to send.
    Measured(u64),
    /// This many more bytes are sent.
    Sent(u64),
    /// A shard or a block of this many bytes is not sent, since the space has it.
    AlreadyHeld(u64),
    /// An entry of a folder is left out, and why.
    Skipped(PathBuf, &'static str),
    /// This pattern matches no entry of the folder.
    Unmatched(String),
    /// The service would not say which blocks the space has, for this reason. So all are sent.
    CannotReuse(String),
    /// Everything is sent, and the service is proving the index.
    Proving,
    /// The content under this root is public. It is still to be listed among the space's uploads.
    Proven(Cid),
}

/// Content that is proven and advertised.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Published {
    /// The root of its DAG.
    pub root: Cid,
    /// Its index CAR.
    pub index: Cid,
    /// The space that holds it.
    pub space: Did,
    /// The advertisement of its blocks, unless it [waits](Published::is_waiting).
    pub advertisement: Cid,
    /// The CARs that hold its blocks.
    pub shards: Vec<Cid>,
    /// How many distinct blocks it has.
    pub blocks: usize,
    /// Those that IPFS clients will not take, if there are any.
    pub oversized: Option<Oversized>,
    /// The bytes of the blocks that were not sent, since the space had published them.
    pub reused: u64,
}

impl Published {
    /// Whether it waits for a pack, and so has no advertisement yet. It is served all the same.
    pub fn is_waiting(&self) -> bool {
        self.advertisement == Cid::default()
    }
}

impl Default for PublishOptions {
    fn default() -> Self {
        Self {
            shard_size: 133_169_152,
            hidden: false,
            wrap: false,
            car: None,
            layout: Profile::default(),
            patterns: Vec::new(),
            symlinks: None,
            empty_folders: None,
            reuse: true,
            observer: Arc::new(drop),
        }
    }
}

impl Client {
    /// Publishes the file, folder or CAR at `path` in the agent's space. Of a CAR it publishes the
    /// first root; [`Client::publish_root`] takes any.
    pub async fn publish(
        &self,
        agent: &Agent,
        path: &Path,
        options: PublishOptions,
    ) -> Result<Published> {
        let fallback = second_reading(path, &options)?;
        let (path, encoder_options) = (path.to_owned(), options.clone());
        let encode = move |shards: &mut ShardWriter| {
            let source = Source::survey(&path, &encoder_options)?;
            (encoder_options.observer)(Event::Measured(source.size()));
            source.encode(shards)
        };
        let given = IndexBuilder::default();
        Attempt { client: self, agent, options, given, fallback }.publish(encode).await
    }

    /// Publishes everything that `source` yields as one file.
    pub async fn publish_stream(
        &self,
        agent: &Agent,
        source: impl Read + Send + 'static,
        options: PublishOptions,
    ) -> Result<Published> {
        let layout = options.layout;
        let encode = move |shards: &mut ShardWriter| Ok(layout.write_file(source, shards)?.cid);
        self.publish_blocks(agent, options, encode).await
    }

    /// Publishes the blocks that `encode` writes, under the root that it returns. It may block.
    pub(crate) async fn publish_blocks(
        &self,
        agent: &Agent,
        options: PublishOptions,
        encode: impl FnOnce(&mut ShardWriter) -> Result<Cid> + Send + 'static,
    ) -> Result<Published> {
        self.publish_into(IndexBuilder::default(), agent, options, encode).await
    }

    /// As [`Client::publish_blocks`], adding to an `index` of blobs that are already stored.
    pub(crate) async fn publish_into(
        &self,
        index: IndexBuilder,
        agent: &Agent,
        options: PublishOptions,
        encode: impl FnOnce(&mut ShardWriter) -> Result<Cid> + Send + 'static,
    ) -> Result<Published> {
        let fallback = Fallback::spare()?;
        Attempt { client: self, agent, options, given: index, fallback }.publish(encode).await
    }

    /// After a refusal, `blobs` would only fill the space's quota. After any other failure they
    /// stay, so that the next try need not send them.
    pub(crate) async fn undo_if_refused<T>(
        &self,
        agent: &Agent,
        blobs: &[Digest],
        outcome: Result<T>,
    ) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| error.is_final_refusal()) {
            for blob in blobs {
                // The agent may lack the right to remove, and the refusal is what must be told.
                if self.remove_if_unused(agent, blob).await.is_err() {
                    break;
                }
            }
        }
        outcome
    }

    pub(crate) async fn prove(
        &self,
        agent: &Agent,
        root: Cid,
        index: IndexBuilder,
        shards: &[Digest],
        blocks: usize,
        claims: Vec<Block>,
    ) -> Result<Published> {
        let oversized = index.oversized();
        let index = self.add_bytes(agent, index.encode(root)?).await?;
        let added = self.add_index_with(agent, &index, claims).await;
        let advertisement =
            self.undo_if_refused(agent, std::slice::from_ref(&index), added).await?;
        let shards = shards.iter().map(car_link).collect::<Result<_>>()?;
        Ok(Published {
            root,
            index: car_link(&index)?,
            space: agent.space().clone(),
            advertisement,
            shards,
            blocks,
            oversized,
            reused: 0,
        })
    }

    pub(crate) async fn list_upload(
        &self,
        agent: &Agent,
        proven: Published,
        shards: &[Digest],
        observer: &(dyn Fn(Event) + Send + Sync),
    ) -> Result<Published> {
        observer(Event::Proven(proven.root));
        self.add_upload(agent, proven.root, shards).await?;
        Ok(proven)
    }
}

/// How to get the blocks of `path` again. A pipe can be read only once.
fn second_reading(path: &Path, options: &PublishOptions) -> Result<Fallback> {
    if !path.is_file() && !path.is_dir() {
        return Fallback::spare();
    }
    let path = path.to_owned();
    let quietly = PublishOptions { observer: Arc::new(drop), ..options.clone() };
    Ok(Fallback::Source(Arc::new(move |shards| Source::survey(&path, &quietly)?.encode(shards))))
}
