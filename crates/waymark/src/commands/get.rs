//! `waymark get`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;
use waymark_dag::read::Address;

use super::Connection;
use crate::output::{Output, note, spinner};

#[derive(Args)]
pub(crate) struct Arguments {
    /// A CID, with a path after it if you want only a part
    #[arg(value_name = "CID[/PATH]")]
    content: Address,

    /// The file or folder to write [default: the last part of the path, or the CID]
    #[arg(long, short, value_name = "PATH")]
    output: Option<PathBuf>,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let Address { root, segments } = arguments.content;
    let plain_name = segments.last().filter(|name| !name.starts_with('.') && !name.contains('/'));
    let path = arguments
        .output
        .unwrap_or_else(|| plain_name.cloned().unwrap_or_else(|| root.to_string()).into());
    ensure!(
        path.as_os_str() != "-",
        "`get` checks a file whole before it appears, so it cannot print one; give a path"
    );
    let progress = spinner("downloading");
    let downloaded = arguments
        .connection
        .open()
        .await?
        .download(root, &segments, &path)
        .await
        .context("nothing was written")?;
    drop(progress);
    for link in &downloaded.skipped {
        note(format_args!("left out {}: it is a symbolic link", link.display()));
    }
    let result = json!({"path": downloaded.path.to_string_lossy(), "files": downloaded.files, "bytes": downloaded.bytes});
    output.print_fields(&result, &["path", "files", "bytes"])?;
    Ok(ExitCode::SUCCESS)
}
