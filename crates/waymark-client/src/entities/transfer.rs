//! Export and import: the specification's tree of `.tip` files, and one CAR beside it.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::runtime::Handle;
use waymark_block::{Block, Cid, Link};
use waymark_dag::{
    read::{BlockSource, ReadError, Scope, Walk},
    unixfs::BlockSink,
};
use waymark_manifest::{
    entity::{History, MAX_HISTORY_BYTES, Relink, Version},
    text,
};

use crate::{
    Agent, CarFile, Client, Error, PublishOptions, Result, car_file::CarWriter, files::draft_in,
};

const CAR_NAME: &str = "entities.car";
const IN_FLIGHT: usize = 8;

/// What an export or import covered.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Transferred {
    /// How many entities.
    pub entities: usize,
    /// How many versions.
    pub versions: usize,
    /// How many components came whole.
    pub components: usize,
    /// How many did not, because they live elsewhere.
    pub elsewhere: usize,
}

impl Client {
    /// Writes every entity of the service into `folder`, which must be new or empty.
    pub async fn export_entities(&self, folder: &Path) -> Result<Transferred> {
        let failed = |error: std::io::Error| Error::file(folder, error);
        fs::create_dir_all(folder).map_err(failed)?;
        if folder.read_dir().map_err(failed)?.next().is_some() {
            return Err(Error::file(folder, "it is not empty"));
        }
        let parse = |tip: crate::Tip| Ok((tip.pi, tip.tip.parse().map_err(Error::protocol)?));
        let tips: Vec<(_, Cid)> =
            self.entities().await?.into_iter().map(parse).collect::<Result<_>>()?;
        let draft = draft_in(folder).map_err(failed)?;
        // A header cannot hold every tip, and some readers need one root.
        let mut archive =
            CarWriter::new(draft.as_file(), tips.first().map(|tip| tip.1).as_slice())?;
        let mut write = |block: Block| archive.put(block).map_err(failed);
        let mut done = Transferred { entities: tips.len(), ..Transferred::default() };
        let mut components = BTreeSet::new();
        for (_, tip) in &tips {
            let mut next = Some(*tip);
            while let Some(cid) = next {
                let version = self.version(cid).await?;
                components.extend(version.manifest().components.values());
                write(version.block().clone())?;
                next = version.manifest().prev;
                done.versions += 1;
            }
        }
        for component in components {
            done.count(copy_dag(self, component, &mut write).await?);
        }
        archive.finish().and_then(|()| draft.as_file().sync_all()).map_err(failed)?;
        for (pi, tip) in tips {
            let path = folder.join(pi.tip_path());
            if let Some(parent) = path.parent() {
                fs::create_dir_all(parent).map_err(failed)?;
            }
            fs::write(&path, tip.to_string()).map_err(failed)?;
        }
        // Last, so that an export that was cut short cannot be imported.
        draft.persist(folder.join(CAR_NAME)).map_err(|error| failed(error.error))?;
        Ok(done)
    }

    /// Publishes an export in the agent's space. All of it is checked first, and it can be run again.
    pub async fn import_entities(&self, agent: &Agent, folder: &Path) -> Result<Transferred> {
        let archive = Arc::new(CarFile::open(&folder.join(CAR_NAME))?);
        let tips = tip_files(&folder.join("arke/index"), 2)?;
        let mut done = Transferred::default();
        let mut components = BTreeSet::<Cid>::new();
        for tip in &tips {
            for version in history_of(tip, &archive)?.versions() {
                components.extend(version.manifest().components.values());
                done.versions += 1;
            }
        }
        done.entities = tips.len();
        for component in components {
            let is_whole = copy_dag(&*archive, component, &mut |_| Ok(())).await?;
            if is_whole && Link::from(&component).digest.inline_content().is_none() {
                let archive = Arc::clone(&archive);
                let runtime = Handle::current();
                self.publish_blocks(agent, PublishOptions::default(), move |shards| {
                    runtime
                        .block_on(copy_dag(&*archive, component, &mut |block| {
                            Ok(shards.put(block)?)
                        }))
                        .map(|_| component)
                })
                .await?;
            }
            done.count(is_whole);
        }
        let import = async |tip: &PathBuf| {
            let history = history_of(tip, &archive)?;
            let versions: Vec<Version> = history.versions().cloned().collect();
            // As few as can be, since each becomes a tip, and an old tip's children may now be parents.
            let size = |version: &Version| version.block().bytes().len();
            for batch in batches(&versions, size, MAX_HISTORY_BYTES).into_iter().rev() {
                self.add_versions(agent, &batch[0], &batch[1..], &Relink::default())
                    .await
                    .map_err(|error| match error {
                        Error::Refused { name, .. }
                            if name == "StaleTip" || name == "EntityExists" =>
                        {
                            Error::file(
                                tip,
                                "the service has another history of this entity; \
                                 take this file out and import again for the rest",
                            )
                        }
                        other => other,
                    })?;
            }
            Ok::<(), Error>(())
        };
        stream::iter(&tips).map(import).buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
        Ok(done)
    }
}

impl Transferred {
    fn count(&mut self, is_whole: bool) {
        *(if is_whole { &mut self.components } else { &mut self.elsewhere }) += 1;
    }
}

/// Cuts `items` into runs of one or more, each as long as `max_bytes` allows.
fn batches<T>(items: &[T], size: impl Fn(&T) -> usize, max_bytes: usize) -> Vec<&[T]> {
    let mut filled = items.first().map_or(0, &size);
    let fits = |_: &T, next: &T| {
        let fits = filled + size(next) <= max_bytes;
        filled = if fits { filled } else { 0 } + size(next);
        fits
    };
    items.chunk_by(fits).collect()
}

/// Returns whether the source had the whole DAG.
async fn copy_dag(
    source: &impl BlockSource<Error = Error>,
    root: Cid,
    take: &mut impl FnMut(Block) -> Result<()>,
) -> Result<bool> {
    let mut walk = Walk::new(Link::from(&root), Scope::All, false);
    loop {
        match walk.next(source).await {
            Ok(Some((link, bytes))) => take(
                Block::checked(link.to_cid().map_err(Error::protocol)?, bytes)
                    .map_err(Error::protocol)?,
            )?,
            Ok(None) => return Ok(true),
            Err(ReadError::Source(error)) => return Err(error),
            Err(_) => return Ok(false),
        }
    }
}

fn tip_files(folder: &Path, levels: usize) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in folder.read_dir().into_iter().flatten() {
        let path = entry.map_err(|error| Error::file(folder, error))?.path();
        let is_hidden =
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        if path.is_dir() && levels > 0 {
            path.read_dir().map_err(|error| Error::file(&path, error))?;
            found.extend(tip_files(&path, levels - 1)?);
        } else if !is_hidden
            && path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("tip"))
        {
            found.push(path);
        }
    }
    Ok(found)
}

fn history_of(tip_file: &Path, archive: &CarFile) -> Result<History> {
    let broken = |cause: &dyn std::fmt::Display| Error::file(tip_file, cause);
    let text = text::decode(&fs::read(tip_file).map_err(|error| broken(&error))?)
        .filter(|text| text.len() < 1000);
    let version = |cid: Cid| {
        Version::decode(
            archive
                .block(cid)?
                .ok_or_else(|| broken(&format_args!("{CAR_NAME} lacks version {cid}")))?,
        )
        .map_err(|invalid| broken(&invalid))
    };
    let mut history = History::new(version(
        text.and_then(|text| text.trim().parse().ok())
            .ok_or_else(|| broken(&"it must contain one CID"))?,
    )?);
    let pi = &history.newest().manifest().pi;
    if !tip_file.file_stem().is_some_and(|stem| stem.eq_ignore_ascii_case(pi.as_str())) {
        return Err(broken(&format_args!("its CID is a version of {pi}")));
    }
    while let Some(prev) = history.oldest().manifest().prev {
        history.extend_back(version(prev)?).map_err(|invalid| broken(&invalid))?;
    }
    Ok(history)
}

#[cfg(test)]
mod tests {
    #[test]
    fn batches_are_as_full_as_they_may_be() {
        let batches = super::batches(&[4, 6, 1, 9, 1, 10], |size| *size, 10);
        assert_eq!(batches, [&[4, 6][..], &[1, 9], &[1], &[10]]);
    }
}
