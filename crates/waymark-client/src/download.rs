//! Writes a DAG to disk as files. Its names come from strangers, so each must be one plain path
//! component, no link is ever made or followed, and nothing that exists is replaced.

use std::{
    fs::{self},
    io::Write,
    path::{Path, PathBuf},
};

use waymark_block::Link;
use waymark_dag::read::{self, FileReader, Node};

use crate::{Client, Error, Result, files};

/// A small DAG can name one folder a billion times.
const MAX_ENTRIES: usize = 10_000_000;

/// What a download wrote.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Downloaded {
    /// The file or folder.
    pub path: PathBuf,
    /// How many files.
    pub files: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Symbolic links, which were left out.
    pub skipped: Vec<PathBuf>,
}

impl Client {
    /// Verifies and writes what `segments` lead to under `root`. A block that is not UnixFS is
    /// written as it is. If `output` is a folder already, the content goes inside it. After a
    /// failure nothing is left.
    pub async fn download(
        &self,
        root: Link,
        segments: &[String],
        output: &Path,
    ) -> Result<Downloaded> {
        let target = read::resolve(self, root, segments).await?.target;
        let mut path = output.to_owned();
        if let Some(parent) =
            output.parent().filter(|parent| *parent != Path::new("") && !parent.is_dir())
        {
            return Err(Error::file(parent, "there is no such folder"));
        }
        if output.is_dir()
            && !matches!(
                Node::decode::<Error>(&target, &read::fetch(self, &target).await?)?,
                Node::Directory(_)
            )
        {
            path = inside(output, segments.last().unwrap_or(&target.to_string()))?;
        }
        let mut download = Download {
            client: self,
            created: Vec::new(),
            done: Downloaded { path, ..Downloaded::default() },
        };
        let outcome = download.write_all(target).await;
        if outcome.is_err() {
            for path in download.created.iter().rev() {
                _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
            }
        }
        outcome.map(|()| download.done)
    }
}

struct Download<'a> {
    client: &'a Client,
    created: Vec<PathBuf>,
    done: Downloaded,
}

impl Download<'_> {
    async fn write_all(&mut self, root: Link) -> Result<()> {
        let (mut unwritten, mut allowance) = (vec![(root, self.done.path.clone())], MAX_ENTRIES);
        while let Some((link, path)) = unwritten.pop() {
            let bytes = read::fetch(self.client, &link).await?;
            match Node::decode::<Error>(&link, &bytes)? {
                Node::Directory(folder) => {
                    let (entries, has_more) = read::list(self.client, &folder, allowance).await?;
                    if has_more {
                        return Err(Error::Usage(format!("{link} has over {MAX_ENTRIES} entries")));
                    }
                    allowance -= entries.len();
                    if path != self.done.path || !path.is_dir() {
                        fs::create_dir(&path).map_err(|error| Error::file(&path, error))?;
                        self.created.push(path.clone());
                    }
                    for entry in entries.into_iter().rev() {
                        unwritten.push((entry.link.detached(), inside(&path, &entry.name)?));
                    }
                }
                Node::File(file) => {
                    self.write_file(path, &[], Some(FileReader::new(&file, 0..file.size()))).await?
                }
                Node::Other => self.write_file(path, &bytes, None).await?,
                Node::Symlink(_) => self.done.skipped.push(path),
            }
        }
        Ok(())
    }

    /// The file gets its name only when it is whole.
    async fn write_file(
        &mut self,
        path: PathBuf,
        start: &[u8],
        mut rest: Option<FileReader>,
    ) -> Result<()> {
        let failed = |error: std::io::Error| Error::file(&path, error);
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(Error::file(&path, "there is no such folder"));
        }
        if path.symlink_metadata().is_ok() {
            return Err(Error::file(&path, "it exists, and is never replaced"));
        }
        let mut file = files::draft_in(files::folder_of(&path)).map_err(failed)?;
        file.write_all(start).map_err(failed)?;
        self.done.bytes += start.len() as u64;
        while let Some(reader) = &mut rest
            && let Some(bytes) = reader.next(self.client).await?
        {
            file.write_all(&bytes).map_err(failed)?;
            self.done.bytes += bytes.len() as u64;
        }
        file.persist_noclobber(&path).map_err(|error| failed(error.error))?;
        self.done.files += 1;
        self.created.push(path);
        Ok(())
    }
}

fn inside(folder: &Path, name: &str) -> Result<PathBuf> {
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        return Err(Error::file(
            folder,
            format_args!("the content has an entry named {name:?}, which is not a plain file name"),
        ));
    }
    Ok(folder.join(name))
}
