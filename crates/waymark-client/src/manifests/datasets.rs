//! Datasets on a service, each taken with its pieces.

use std::collections::HashSet;

use serde::Deserialize;
use waymark_block::{Cid, Link};
use waymark_dag::read::{self, BlockSource, Node};
use waymark_manifest::{Kind, Manifest, Options, dataset::Dataset};

use super::{
    ListedManifest, MANIFEST,
    contents::dataset_in,
    tree::{self, read_manifest},
};
use crate::{Agent, Client, Error, Removed, Result};

/// Of the pieces that are missing.
const MAX_NAMED: usize = 20;

/// What a listed super-manifest or sub-manifest says.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ListedDataset {
    /// The root that it was published under.
    pub root: Cid,
    /// Its own file.
    pub cid: Cid,
    /// Whether it is a super-manifest.
    pub is_super: bool,
    /// The dataset's name.
    pub name: Option<String>,
    /// How many files it lists.
    pub files: usize,
    /// Their bytes.
    pub bytes: u64,
    /// The root of each piece that it lists.
    pub payloads: Vec<Cid>,
}

/// What went with a dataset.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RemovedDataset {
    /// Each piece that was removed, and last the manifest, by its root.
    pub removed: Vec<(Cid, Removed)>,
    /// Each piece that stays, with the root of another dataset in the space that lists it.
    pub shared: Vec<(Cid, Cid)>,
    /// The pieces that the space did not have.
    pub absent: Vec<Cid>,
}

impl Client {
    /// Reads the datasets among `listed`. It leaves out those that cannot be parsed or are barred,
    /// and may leave out a sub-manifest whose piece one of the others lists.
    pub async fn datasets(&self, listed: &[ListedManifest]) -> Result<Vec<ListedDataset>> {
        let mut datasets = Vec::new();
        let mut pieces = HashSet::new();
        let options = Options::default().forgiving();
        // A super-manifest is published after its pieces, so going backwards spares reading theirs.
        for row in listed.iter().rev().filter(|row| row.kind == Kind::Dataset) {
            if pieces.contains(&row.root) && row.may_be_piece() {
                continue;
            }
            let report = match read_manifest(self, &Link::from(&row.cid), "", options).await {
                Ok(report) => report,
                Err(Error::Content(_) | Error::NotFound(_)) => continue,
                Err(error) if error.is_final_refusal() => continue,
                Err(error) => return Err(error),
            };
            let Some(Manifest::Dataset(mut dataset)) = report.manifest else { continue };
            let payloads = Vec::from_iter(dataset.pieces.iter().map(|piece| piece.payload_cid));
            pieces.extend(payloads.iter().copied());
            let sizes = dataset.files.values().map(|file| file.byte_length);
            datasets.push(ListedDataset {
                root: row.root,
                cid: row.cid,
                is_super: dataset.is_super,
                files: dataset.files.len(),
                bytes: sizes.fold(0, u64::saturating_add),
                name: dataset.metadata.remove("name"),
                payloads,
            });
        }
        datasets.reverse();
        Ok(datasets)
    }

    /// Removes the dataset `root` and its pieces from the agent's space. A piece that another of its
    /// datasets lists stays, unless `force` is set, which also acts as [`Client::remove_by_force`].
    pub async fn remove_dataset(
        &self,
        agent: &Agent,
        root: Cid,
        force: bool,
    ) -> Result<RemovedDataset> {
        let list = self.manifest_list(agent).await?;
        if list.is_behind {
            return Err(Error::Unavailable(
                "it has not yet read all of the space's manifests, so nothing was removed".into(),
            ));
        }
        let (named, others): (Vec<_>, Vec<_>) = self
            .datasets(&list.manifests)
            .await?
            .into_iter()
            .filter(|dataset| dataset.is_super)
            .partition(|dataset| dataset.root == root);
        if named.is_empty() {
            return Err(Error::NotFound(format!(
                "{root} is not a dataset's super-manifest in this space; `waymark manifest ls` lists those"
            )));
        }
        // A manifest may name any root, so only one that has a sub-manifest is taken for a piece.
        let mut held: HashSet<Cid> = HashSet::new();
        held.extend(list.manifests.iter().filter(|row| row.may_be_piece()).map(|row| row.root));
        let remove = async |root| {
            if force {
                self.remove_by_force(agent, root).await
            } else {
                self.remove(agent, root).await
            }
        };
        let mut outcome = RemovedDataset::default();
        let mut seen = HashSet::from([root]);
        for &piece in named.iter().flat_map(|dataset| &dataset.payloads) {
            if !seen.insert(piece) {
                continue;
            }
            match others.iter().find(|other| other.payloads.contains(&piece)) {
                _ if !held.contains(&piece) => outcome.absent.push(piece),
                Some(other) if !force => outcome.shared.push((piece, other.root)),
                _ => outcome.removed.push((piece, remove(piece).await?)),
            }
        }
        // The manifest goes last, so that a removal that is cut short can be run again.
        outcome.removed.push((root, remove(root).await?));
        Ok(outcome)
    }

    /// The super-manifest that is the file `target`, or lies in that folder, once each of its pieces
    /// is found here.
    pub(crate) async fn whole_dataset(&self, target: &Link, options: Options) -> Result<Dataset> {
        let name = target.to_string();
        let file = self.manifest_in(target).await?;
        let dataset = dataset_in(read_manifest(self, &file, &name, options).await?, &name)?;
        if !dataset.is_super {
            return Err(Error::Content(format!(
                "{name} is only one piece of a dataset; give the root of its super-manifest, \
                 which `waymark manifest ls` shows"
            )));
        }
        let mut missing = Vec::new();
        for piece in &dataset.pieces {
            if self.get(&Link::from(&piece.payload_cid)).await?.is_none() {
                missing
                    .push(format!("{}, whose payload is {}", piece.piece_cid, piece.payload_cid));
            }
        }
        if missing.is_empty() {
            return Ok(dataset);
        }
        Err(Error::NotFound(format!(
            "the service lacks {} of the dataset's {} pieces: {}{}",
            missing.len(),
            dataset.pieces.len(),
            missing[..missing.len().min(MAX_NAMED)].join("; "),
            if missing.len() > MAX_NAMED { "; and more" } else { "" }
        )))
    }

    async fn manifest_in(&self, target: &Link) -> Result<Link> {
        #[derive(Deserialize)]
        struct Chief {
            name: Option<String>,
        }
        let Node::Directory(folder) = tree::node(self, target).await? else {
            return Ok(target.clone());
        };
        if let Some(usual) = read::child(self, &folder, MANIFEST).await? {
            return Ok(usual);
        }
        // The service is trusted only for a name. The folder says which file has it.
        let chief: Option<Chief> = self.read(&format!("/manifests/{target}")).await?;
        let file = match chief.and_then(|chief| chief.name) {
            Some(name) => read::child(self, &folder, &name).await?,
            None => None,
        };
        file.ok_or_else(|| {
            Error::Content(format!("{target} is a folder with no dataset's manifest"))
        })
    }
}

impl ListedManifest {
    /// Whether it is where a piece has its sub-manifest.
    pub fn may_be_piece(&self) -> bool {
        self.kind == Kind::Dataset && self.name.as_deref() == Some(MANIFEST)
    }
}
