//! Manifests on disk: checking, making, verifying and publishing them.

mod pack;
mod site;
mod verify;

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
};

use ipld_core::{ipld::Ipld, serde::from_ipld};
pub use pack::{Packed, PackedCar, pack_dataset, pack_dataset_as};
use serde::Deserialize;
pub use site::SiteOptions;
use tokio::runtime::Handle;
use url::Url;
pub use verify::{VerifiedPiece, verify_dataset};
use waymark_block::{Cid, Digest};
use waymark_dag::IndexBuilder;
use waymark_fetch::Fetcher;
use waymark_manifest::{Kind, Options, Report, archives::Files};

use crate::{
    Agent, Client, Error, PublishOptions, Published, Result,
    capabilities::{car_link, field},
    files::{blocking, folder_of},
    keyfile,
    publish::{Node, survey_car},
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

struct LocalFiles {
    folder: PathBuf,
    fetcher: Option<(Fetcher, Handle)>,
}

/// Checks the manifest at `path`. URLs in an index are followed only with a `fetcher`.
pub async fn check_manifest(
    path: &Path,
    options: Options,
    fetcher: Option<Fetcher>,
) -> Result<Report> {
    let files = LocalFiles {
        folder: folder_of(path).to_owned(),
        fetcher: fetcher.map(|fetcher| (fetcher, Handle::current())),
    };
    let path = path.to_owned();
    blocking(move || {
        let bytes =
            read_start(&path, options.max_bytes).map_err(|error| Error::file(&path, error))?;
        Ok(waymark_manifest::check(&path.to_string_lossy(), &bytes, &files, options))
    })
    .await
}

impl Files for LocalFiles {
    fn list(&self, path: &str) -> Option<Vec<String>> {
        Some(
            self.folder
                .join(path)
                .read_dir()
                .ok()?
                .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
                .collect(),
        )
    }

    fn read(&self, path: &str, max_bytes: u64) -> Result<Vec<u8>, String> {
        let path = self.folder.join(path);
        if !fs::metadata(&path).map_err(|error| error.to_string())?.is_file() {
            return Err("it is not a regular file".to_owned());
        }
        read_start(&path, max_bytes).map_err(|error| error.to_string())
    }

    fn fetch(&self, url: &Url, max_bytes: u64) -> Option<Result<Vec<u8>, String>> {
        let (fetcher, runtime) = self.fetcher.as_ref()?;
        let fetched = runtime.block_on(async {
            fetcher.open(url.clone().into(), 0, None).await?.collect(max_bytes).await
        });
        Some(fetched.map(Vec::from).map_err(|error| error.to_string()))
    }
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
        let (mut tree, folder) = (Node::default(), folder_of(index).canonicalize()?);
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

    /// Stores a piece exactly as it is, advertises its blocks, and has the service prove its commitment.
    pub async fn publish_piece(&self, agent: &Agent, piece: &VerifiedPiece) -> Result<Published> {
        let path = piece.path.clone();
        let (root, whole, slices) = blocking(move || survey_car(&path)).await?;
        let (blob, blocks, mut index) =
            (whole.digest.clone(), slices.len(), IndexBuilder::default());
        self.add_file(agent, &blob, whole.length, &piece.path).await?;
        self.invoke(
            agent,
            agent
                .capability("filecoin/offer")
                .with("content", car_link(&blob)?)
                .with("piece", piece.piece_cid),
        )
        .await?;
        index.add(blob.clone(), slices.into_iter().chain([whole]));
        let shards = [blob];
        let proven = self.prove(agent, root, index, &shards, blocks, Vec::new()).await?;
        self.list_upload(agent, proven, &shards, &drop).await
    }

    async fn add_file(&self, agent: &Agent, digest: &Digest, size: u64, path: &Path) -> Result<()> {
        let file = Arc::new(File::open(path).map_err(|error| Error::file(path, error))?);
        let body = || reqwest::Body::wrap_stream(crate::files::chunks_before(&file, size));
        self.add_blob_with_retries(agent, digest, size, body).await?;
        Ok(())
    }
}

/// One byte more than `max_bytes` is enough to refuse it.
fn read_start(path: &Path, max_bytes: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes).map(|_| bytes)
}
