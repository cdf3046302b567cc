//! How `backup` and `check` find a service's `--admin-listen`: it leaves word in its data folder.

use std::{fs, path::Path};

use url::Url;

const FILE: &str = "admin.address";

pub(crate) fn read(data_dir: &Path) -> Option<Url> {
    fs::read_to_string(data_dir.join(FILE)).ok()?.trim().parse().ok()
}

/// Leaves word of `url`, or that there is none. The service can run without it.
pub(crate) fn record(url: Option<&str>, data_dir: &Path) {
    let path = data_dir.join(FILE);
    let recorded = match url {
        Some(url) => fs::write(&path, format!("{url}\n")),
        None if path.exists() => fs::remove_file(&path),
        None => Ok(()),
    };
    if let Err(error) = recorded {
        let file = path.display();
        tracing::warn!(%file, %error, "`backup` and `check` will need --url");
    }
}
