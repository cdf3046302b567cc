//! Tells which of some content's symbolic links are sure to stay inside its folder.
//!
//! A target may go up only from real folders. After a link, or a name that is not there yet, `..`
//! could mean another place once a later download has added to the folder.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs,
    io::ErrorKind,
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

/// As on Linux. A longer chain is a loop, or as good as one.
const MAX_HOPS: usize = 40;
/// Linux takes no longer target.
const MAX_TARGET_BYTES: usize = 4095;

/// The links that are yet to be made, each with its target.
pub(super) type Planned = BTreeMap<PathBuf, PathBuf>;

/// A link's bytes as a path. It is empty if no link can have them.
pub(super) fn target_of(bytes: &[u8]) -> PathBuf {
    if bytes.len() > MAX_TARGET_BYTES || bytes.contains(&0) {
        return PathBuf::new();
    }
    OsStr::from_bytes(bytes).into()
}

/// Whether a link at `path` to `target` would stay inside `root`, through any chain of the links
/// that are there and that are `planned`. Only real folders may lie between `root` and `path`.
pub(super) fn stays_inside(root: &Path, planned: &Planned, path: &Path, target: &Path) -> bool {
    let Ok(inside) = path.strip_prefix(root) else { return false };
    let mut walk = Walk { root, planned, at: inside.to_owned(), hops: 0 };
    walk.follow(target)
}

struct Walk<'a> {
    root: &'a Path,
    planned: &'a Planned,
    /// From `root`.
    at: PathBuf,
    hops: usize,
}

impl Walk<'_> {
    /// Goes from the link that it is at to where that leads. Returns false if that may be outside.
    fn follow(&mut self, target: &Path) -> bool {
        self.hops += 1;
        if self.hops > MAX_HOPS || target.as_os_str().is_empty() || !self.at.pop() {
            return false;
        }
        let mut may_go_up = true;
        for component in target.components() {
            let is_inside = match component {
                Component::Prefix(_) | Component::RootDir => false,
                Component::CurDir => true,
                Component::ParentDir => may_go_up && self.at.pop(),
                Component::Normal(name) => {
                    self.at.push(name);
                    let path = self.root.join(&self.at);
                    let found = path.symlink_metadata();
                    may_go_up &= found.as_ref().is_ok_and(fs::Metadata::is_dir);
                    match found.map_err(|error| error.kind()) {
                        Ok(found) if found.is_symlink() => {
                            fs::read_link(&path).is_ok_and(|next| self.follow(&next))
                        }
                        Ok(_) => true,
                        Err(ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                            self.planned.get(&path).is_none_or(|next| self.follow(next))
                        }
                        Err(_) => false,
                    }
                }
            };
            if !is_inside {
                return false;
            }
        }
        true
    }
}
