//! Manifests on disk: checking, making, verifying and publishing them.

mod cars;
mod check;
mod contents;
mod datasets;
mod pack;
mod pieces;
mod site;
mod tree;
mod verify;

use std::{fs::File, path::Path, sync::Arc};

pub use cars::VerifiedPiece;
pub(crate) use cars::{Cars, Pieces, Whole};
pub use check::{check_manifest, check_manifest_at, check_manifest_from};
pub(crate) use contents::{Contents, read_joined};
pub use datasets::{ListedDataset, RemovedDataset};
use ipld_core::{ipld::Ipld, serde::from_ipld};
pub use pack::{Packed, PackedCar, pack_dataset, pack_dataset_as};
use serde::Deserialize;
pub use site::SiteOptions;
pub use verify::{LonePiece, is_piece, verify_dataset, verify_piece, verify_piece_of};
use waymark_block::{Cid, Digest};
use waymark_manifest::Kind;

use crate::{
    Agent, Client, Error, PublishOptions, Published, Result,
    capabilities::field,
    files::{blocking, folder_of},
    keyfile,
    publish::Node,
};

/// The name of a sub-manifest in its piece, and the usual one of a super-manifest.
const MANIFEST: &str = "manifest.json";

/// A manifest that a space has published.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct ListedManifest {
    /// The root that it was published under.
    pub root: Cid,
    /// Its own file.
    pub cid: Cid,
    /// Its name, if the root is a folder.
    pub name: Option<String>,
    /// Its format.
    pub kind: Kind,
}

/// A space's manifests, and what the list may lack.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ManifestList {
    /// Those that were found.
    pub manifests: Vec<ListedManifest>,
    /// Whether the service has yet to search some of the space's content.
    pub is_behind: bool,
    /// Roots that took so much reading that the service gave up searching them.
    pub cut_short: Vec<Cid>,
}

impl Client {
    /// The manifests that the agent's space has published.
    pub async fn manifests(&self, agent: &Agent) -> Result<Vec<ListedManifest>> {
        Ok(self.manifest_list(agent).await?.manifests)
    }

    /// As [`Client::manifests`], with what the list may lack.
    pub async fn manifest_list(&self, agent: &Agent) -> Result<ManifestList> {
        let mut list = ManifestList::default();
        let note_gaps = |page: &Ipld| {
            list.is_behind |= field(page, "behind") == Some(&Ipld::Bool(true));
            if let Some(roots) = field(page, "cutShort") {
                list.cut_short = from_ipld(roots.clone()).map_err(Error::protocol)?;
            }
            Ok(())
        };
        let by_index: Vec<Vec<ListedManifest>> =
            self.list_pages(agent, agent.capability("space/manifest/list"), note_gaps).await?;
        list.manifests = by_index.concat();
        Ok(list)
    }

    /// Publishes a web-archive index and the `sources` that it read, as one folder.
    pub async fn publish_archives(
        &self,
        agent: &Agent,
        index: &Path,
        sources: &[String],
    ) -> Result<Published> {
        let mut tree = Node::default();
        let folder = folder_of(index).canonicalize()?;
        for source in sources.iter().filter(|source| !source.contains("://")) {
            let path = folder.join(source);
            if source.starts_with(['/'])
                || source.starts_with("../")
                || !path.canonicalize()?.starts_with(&folder)
                || keyfile::is_private(&path)
            {
                return Err(Error::file(
                    index,
                    format_args!(
                        "it names {source}, and a published index reads only its own folder"
                    ),
                ));
            }
            tree.insert(source, Node::File(path, 0));
        }
        self.publish_blocks(agent, PublishOptions::default(), move |shards| {
            Ok(tree.encode(shards)?.cid)
        })
        .await
    }

    async fn add_file(&self, agent: &Agent, digest: &Digest, size: u64, path: &Path) -> Result<()> {
        let file = Arc::new(File::open(path).map_err(|error| Error::file(path, error))?);
        let body = || reqwest::Body::wrap_stream(crate::files::chunks_before(&file, size));
        self.add_blob_with_retries(agent, digest, size, body).await?;
        Ok(())
    }
}
