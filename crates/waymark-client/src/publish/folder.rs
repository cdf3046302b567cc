//! Walks a folder, and chooses its entries.
//!
//! By default those left out are those that the profile's own tools leave out, so that CIDs agree.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use waymark_dag::unixfs::Profile;

use super::{
    Event, PublishOptions,
    node::Node,
    paths::{name_of, refuse_private},
    patterns::{Judge, Verdict},
};
use crate::{Error, Result, keyfile};

/// What becomes of the symbolic links inside a folder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Symlinks {
    /// They are left out.
    Skip,
    /// Each is published as a link.
    Keep,
    /// What each leads to is published under its name.
    Follow,
}

/// An entry, or why it is left out.
type Choice = std::result::Result<Node, &'static str>;

impl Node {
    pub(crate) fn of_folder(path: &Path, options: &PublishOptions) -> Result<Self> {
        refuse_private(path)?;
        let empty = "it contains no files to publish \
                     (names that start with a dot need --hidden, and --exclude may leave out the rest)";
        survey(path, options)?.ok_or_else(|| Error::file(path, empty))
    }
}

/// What `folder` has to publish, if it has anything.
fn survey(folder: &Path, options: &PublishOptions) -> Result<Option<Node>> {
    let is_storacha = options.layout == Profile::Storacha;
    let usual_symlinks = if is_storacha { Symlinks::Skip } else { Symlinks::Keep };
    let mut walk = Walk {
        options,
        judge: Judge::new(&options.patterns, options.hidden),
        symlinks: options.symlinks.unwrap_or(usual_symlinks),
        keeps_empty: options.empty_folders.unwrap_or(!is_storacha),
        open: Vec::new(),
    };
    let choice = walk.folder(folder, Path::new(""), Verdict::Taken)?;
    for pattern in walk.judge.unmatched() {
        (options.observer)(Event::Unmatched(pattern.to_owned()));
    }
    Ok(choice.ok())
}

struct Walk<'a> {
    options: &'a PublishOptions,
    judge: Judge<'a>,
    symlinks: Symlinks,
    keeps_empty: bool,
    /// The real paths of the folders that the walk is inside, when it follows links.
    open: Vec<PathBuf>,
}

impl Walk<'_> {
    /// `inside` is the path of `folder` in the content.
    fn folder(&mut self, folder: &Path, inside: &Path, verdict: Verdict) -> Result<Choice> {
        let failed = |error| Error::file(folder, error);
        if self.symlinks == Symlinks::Follow {
            let real = folder.canonicalize().map_err(failed)?;
            if self.open.iter().any(|open| open.starts_with(&real)) {
                return Ok(Err("it is a symbolic link to a folder that it lies in"));
            }
            self.open.push(real);
        }
        // All at once, so that a deep tree does not keep a folder open at each level.
        let listed = fs::read_dir(folder).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
        let names = Vec::from_iter(listed.map_err(failed)?.iter().map(fs::DirEntry::file_name));
        let mut entries = BTreeMap::new();
        for name in names {
            let path = folder.join(&name);
            match self.entry(&path, &inside.join(&name), verdict)? {
                Some(Ok(node)) => _ = entries.insert(name_of(&path)?, node),
                Some(Err(reason)) => (self.options.observer)(Event::Skipped(path, reason)),
                None => {}
            }
        }
        self.open.pop();
        Ok(match verdict {
            Verdict::Searched if entries.is_empty() => Err("it is hidden"),
            _ if entries.is_empty() && !self.keeps_empty => Err("it contains no files"),
            _ => Ok(Node::Folder(entries)),
        })
    }

    /// `None` for an entry that a pattern excludes, which is not worth telling.
    fn entry(&mut self, path: &Path, inside: &Path, parent: Verdict) -> Result<Option<Choice>> {
        let failed = |error| Error::file(path, error);
        let own = fs::symlink_metadata(path).map_err(failed)?;
        let is_followed = own.is_symlink() && self.symlinks == Symlinks::Follow;
        let metadata = if is_followed { fs::metadata(path).unwrap_or(own) } else { own };
        let verdict = self.judge.judge(inside, metadata.is_dir(), parent);
        let choice = if verdict == Verdict::Excluded {
            return Ok(None);
        } else if verdict == Verdict::Hidden {
            Err("it is hidden")
        } else if is_followed && metadata.is_symlink() {
            Err("it is a symbolic link that leads nowhere")
        } else if is_followed && keyfile::is_private(path) {
            Err("it leads to Waymark's private keys")
        } else if metadata.is_file() {
            Ok(Node::File(path.to_owned(), metadata.len()))
        } else if metadata.is_symlink() && self.symlinks == Symlinks::Keep {
            Ok(Node::Symlink(fs::read_link(path).map_err(failed)?))
        } else if !metadata.is_dir() {
            Err("it is a symbolic link or special file")
        } else if keyfile::holds_keys(path) {
            Err("it contains Waymark's private keys")
        } else {
            self.folder(path, inside, verdict)?
        };
        Ok(Some(choice))
    }
}
