//! Writes a DAG to disk, as files or as a CAR. It streams one CAR, and checks each block as it comes.

pub(crate) mod dataset;
mod draft;
mod existing;
mod stream;
mod supply;
mod symlinks;
mod tree;

use std::{
    io::{BufWriter, Write},
    path::{Path, PathBuf},
};

use waymark_block::Link;
use waymark_dag::{
    car,
    read::{self, Node, Scope, Walk},
};

pub(crate) use self::stream::Blocks;
use self::{
    draft::Draft,
    supply::{Extent, Supply},
    tree::Tree,
};
use crate::{Client, Error, Result, files};

/// What a download gave.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Downloaded {
    /// The file or folder.
    pub path: PathBuf,
    /// How many files.
    pub files: u64,
    /// Their bytes.
    pub bytes: u64,
    /// How many of the files were there already, with the right bytes.
    pub kept: u64,
    /// Symbolic links, which were left out.
    pub skipped: Vec<PathBuf>,
    /// How many symbolic links were made, or were there already.
    pub symlinks: u64,
}

/// How to download.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct DownloadOptions {
    /// Makes the symbolic links that are sure to stay inside the output. Others are always left out.
    pub symlinks: bool,
}

impl Client {
    /// Verifies and writes what `segments` lead to under `root`. A block that is not UnixFS is
    /// written as it is. If `output` is a folder already, the content goes inside it.
    ///
    /// Only whole files appear. If the download fails or is dropped they stay, and the next one
    /// checks them and fetches the rest. If the content cannot be written there at all, nothing is left.
    pub async fn download(
        &self,
        root: Link,
        segments: &[String],
        output: &Path,
    ) -> Result<Downloaded> {
        self.download_with(root, segments, output, DownloadOptions::default()).await
    }

    /// As [`Client::download`], with options.
    pub async fn download_with(
        &self,
        root: Link,
        segments: &[String],
        output: &Path,
        options: DownloadOptions,
    ) -> Result<Downloaded> {
        let target = read::resolve(self, root, segments).await?.target;
        require_folder_of(output)?;
        let mut path = output.to_owned();
        if output.is_dir() {
            let node = Node::decode::<Error>(&target, &read::fetch(self, &target).await?)?;
            if !matches!(node, Node::Directory(_)) {
                path = inside(output, segments.last().unwrap_or(&target.to_string()))?;
            }
        }
        Tree::write(self, target, path, options).await
    }

    /// Verifies the whole DAG that `segments` lead to under `root`, and writes it as a CAR with each
    /// block once, depth first. If `output` is a folder, the CAR goes inside it.
    pub async fn download_car(
        &self,
        root: Link,
        segments: &[String],
        output: &Path,
    ) -> Result<Downloaded> {
        let target = read::resolve(self, root, segments).await?.target;
        require_folder_of(output)?;
        let path = if output.is_dir() {
            inside(output, &format!("{target}.car"))?
        } else {
            output.to_owned()
        };
        if path.symlink_metadata().is_ok() {
            return Err(occupied(&path));
        }
        let too_long = |_| Error::Usage(format!("{target} is too long to be the root of a CAR"));
        let header = car::header(&[target.to_cid().map_err(too_long)?])?;

        let failed = |error| Error::file(&path, error);
        let draft = Draft::create(&path, &target).map_err(failed)?;
        let mut archive = BufWriter::with_capacity(256 << 10, draft.file());
        let mut bytes = 0;
        let mut append = |part: &[u8]| {
            bytes += part.len() as u64;
            archive.write_all(part).map_err(failed)
        };
        append(&header)?;
        let supply = Supply::new(self, Extent::DagWithoutRepeats);
        let mut walk = Walk::new(target, Scope::All, false);
        while let Some((link, block)) = walk.next(&supply).await? {
            append(&car::section_prefix(&link, block.len()))?;
            append(&block)?;
        }
        archive.into_inner().map_err(|error| failed(error.into_error()))?;
        draft.finish().map_err(failed)?;
        Ok(Downloaded { path, files: 1, bytes, ..Downloaded::default() })
    }
}

fn require_folder_of(output: &Path) -> Result<()> {
    let folder = files::folder_of(output);
    if folder.is_dir() { Ok(()) } else { Err(Error::file(folder, "there is no such folder")) }
}

/// A name comes from a stranger, so it must be one plain path component.
fn inside(folder: &Path, name: &str) -> Result<PathBuf> {
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        return Err(Error::file(
            folder,
            format_args!("the content has an entry named {name:?}, which is not a plain file name"),
        ));
    }
    Ok(folder.join(name))
}

fn occupied(path: &Path) -> Error {
    Error::file(
        path,
        "something else exists there, and is never replaced; move it, or choose another output",
    )
}
