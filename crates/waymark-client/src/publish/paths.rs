//! What every path must be, before it is published.

use std::path::Path;

use crate::{Error, Result, keyfile};

pub(crate) const PRIVATE: &str = "it contains, or is kept with, Waymark's private keys";

pub(super) fn refuse_private(path: &Path) -> Result<()> {
    if keyfile::is_private(path) { Err(Error::file(path, PRIVATE)) } else { Ok(()) }
}

pub(super) fn name_of(path: &Path) -> Result<String> {
    let name = path.file_name().and_then(|name| name.to_str());
    name.map(str::to_owned).ok_or_else(|| Error::file(path, "its name is not UTF-8; rename it"))
}
