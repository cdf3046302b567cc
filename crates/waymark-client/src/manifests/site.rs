//! Publishes a folder as a site with a path manifest, whose ids are the files' SHA-256 digests.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    path::{Path, PathBuf},
};

use waymark_block::{Block, Digest, codec};
use waymark_dag::{
    IndexBuilder, Slice,
    unixfs::{self, BlockSink},
};
use waymark_manifest::paths;

use super::blocking;
use crate::{
    Agent, Client, Error, PublishOptions, Published, Result,
    publish::{Node, whole_slice},
};

/// Which files answer the root, and any path that is not there.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct SiteOptions {
    /// By default `index.html`, if there is one.
    pub index: Option<String>,
    /// By default `404.html`, if there is one.
    pub fallback: Option<String>,
}

/// A file of several blocks. It is stored as a blob of its own, so that its id is a blob's digest
/// and its leaves are slices of the same bytes.
struct LargeFile {
    path: PathBuf,
    whole: Slice,
    leaves: Leaves,
}

#[derive(Default)]
struct Leaves(Vec<Slice>);

impl BlockSink for Leaves {
    fn put(&mut self, block: Block) -> io::Result<()> {
        let offset = self.0.last().map_or(0, |last| last.offset + last.length);
        self.0.extend((block.cid().codec() == codec::RAW).then(|| Slice {
            digest: Digest::of(block.cid()),
            offset,
            length: block.bytes().len() as u64,
        }));
        Ok(())
    }
}

impl Client {
    /// Publishes a root with `manifest.json` and, under `files`, the folder. Returns the manifest too.
    pub async fn publish_site(
        &self,
        agent: &Agent,
        folder: &Path,
        site: SiteOptions,
        options: PublishOptions,
    ) -> Result<(Published, String)> {
        let folder = folder.to_owned();
        let survey_options = options.clone();
        let (tree, manifest, large_files) =
            blocking(move || describe(&folder, &site, &survey_options)).await?;
        let mut index = IndexBuilder::default();
        let mut stored = Vec::new();
        for LargeFile { path, whole, leaves } in large_files {
            self.add_file(agent, &whole.digest, whole.length, &path).await?;
            stored.extend(leaves.0.iter().map(|leaf| leaf.digest.clone()));
            index.add(whole.digest.clone(), leaves.0.into_iter().chain([whole]));
        }
        let text = manifest.clone();
        let encode = move |shards: &mut crate::publish::ShardWriter| {
            shards.leave_out(stored);
            let entries = [
                ("files".to_owned(), tree.encode(shards)?),
                ("manifest.json".to_owned(), unixfs::write_file(text.as_bytes(), shards)?),
            ];
            Ok(unixfs::write_directory(entries.into(), shards)?.cid)
        };
        Ok((self.publish_into(index, agent, options, encode).await?, manifest))
    }
}

fn describe(
    folder: &Path,
    site: &SiteOptions,
    options: &PublishOptions,
) -> Result<(Node, String, Vec<LargeFile>)> {
    let tree = Node::of_folder(folder, options)?;
    let mut ids = BTreeMap::new();
    let mut large_files = BTreeMap::new();
    for (name, path, _) in tree.files() {
        let mut leaves = Leaves::default();
        let failed = |error| Error::file(&path, error);
        let root = File::open(&path)
            .and_then(|file| unixfs::write_file(file, &mut leaves))
            .map_err(failed)?
            .cid;
        if root.codec() == codec::RAW {
            ids.insert(name, Digest::of(&root));
        } else {
            let whole = File::open(&path).and_then(whole_slice).map_err(failed)?;
            ids.insert(name, whole.digest.clone());
            large_files.insert(whole.digest.clone(), LargeFile { path, whole, leaves });
        }
    }
    let choose = |given: &Option<String>, usual: &str| match given
        .as_deref()
        .map(|name| name.trim_start_matches("./"))
    {
        Some(name) if !ids.contains_key(name) => {
            Err(Error::file(folder, format_args!("it has no file {name:?}")))
        }
        given => Ok(given.or(ids.contains_key(usual).then_some(usual)).map(str::to_owned)),
    };
    let index = choose(&site.index, "index.html")?;
    let fallback = choose(&site.fallback, "404.html")?;
    // Gateways have no implicit index page, so each folder that has one gets a key of its own.
    let folders: Vec<_> = ids
        .iter()
        .filter_map(|(name, id)| Some((name.strip_suffix("/index.html")?.to_owned(), id.clone())))
        .collect();
    ids.extend(folders);
    Ok((
        tree,
        paths::write(&ids, index.as_deref(), fallback.as_deref()),
        large_files.into_values().collect(),
    ))
}
