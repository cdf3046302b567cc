//! What the commands that write files to disk report.

use std::io;

use serde_json::json;
use waymark_client::Downloaded;

use crate::output::{Output, note};

/// `counts_symlinks` is for a command that can make them.
pub(super) fn print(
    downloaded: &Downloaded,
    counts_symlinks: bool,
    output: Output,
) -> io::Result<()> {
    if downloaded.kept > 0 && !output.json {
        note(format_args!("{} of the files were there already", downloaded.kept));
    }
    let mut result = json!({
        "path": downloaded.path.to_string_lossy(),
        "files": downloaded.files,
        "bytes": downloaded.bytes,
        "kept": downloaded.kept,
    });
    if counts_symlinks {
        result["symlinks"] = json!(downloaded.symlinks);
    }
    output.print_fields(&result, &["path", "files", "bytes"])
}
