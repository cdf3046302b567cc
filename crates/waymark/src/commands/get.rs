//! `waymark get`.

use std::{io, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use tokio::signal::unix::{SignalKind, signal};
use waymark_client::DownloadOptions;
use waymark_dag::read::Address;

use super::{Connection, downloaded};
use crate::{
    exit::Interrupted,
    output::{Output, note, spinner},
};

#[derive(Args)]
pub(crate) struct Arguments {
    /// A CID, with a path after it if you want only a part
    #[arg(value_name = "CID[/PATH]")]
    content: Address,

    /// The file or folder to write [default: the last part of the path, or the CID]
    #[arg(long, short, value_name = "PATH")]
    output: Option<PathBuf>,

    /// Write the whole DAG as one CAR file, not as files and folders
    #[arg(long)]
    car: bool,

    /// Take the CID for a dataset's super-manifest, and write its files with their parts joined
    #[arg(long, conflicts_with = "car")]
    dataset: bool,

    /// Whether to make symbolic links. One that could lead outside the output is never made
    #[arg(long, value_enum, value_name = "HOW", default_value_t, conflicts_with = "car")]
    symlinks: Symlinks,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
enum Symlinks {
    #[default]
    Skip,
    Keep,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let Address { root, segments } = arguments.content;
    let path = arguments.output.unwrap_or_else(|| {
        let plain_name =
            segments.last().filter(|name| !name.starts_with('.') && !name.contains('/'));
        let name = plain_name.cloned().unwrap_or_else(|| root.to_string());
        if arguments.car { format!("{name}.car").into() } else { name.into() }
    });
    ensure!(
        path.as_os_str() != "-",
        "`get` checks a file whole before it appears, so it cannot print one; give a path"
    );
    let client = arguments.connection.open().await?;
    let mut options = DownloadOptions::default();
    options.symlinks = arguments.symlinks == Symlinks::Keep;
    let download = async {
        if arguments.car {
            client.download_car(root, &segments, &path).await
        } else if arguments.dataset {
            client.download_dataset(root, &segments, &path).await
        } else {
            client.download_with(root, &segments, &path, options).await
        }
    };
    let progress = spinner("downloading");
    // Dropping the download deletes the file that it was writing.
    let outcome = tokio::select! {
        biased;
        signal = interruption() => Err(signal?.into()),
        outcome = download => outcome.map_err(anyhow::Error::from),
    };
    let downloaded = outcome.with_context(|| {
        if path.is_dir() && !arguments.car {
            format!(
                "{} is not complete (the same command goes on from there, once this is mended)",
                path.display()
            )
        } else {
            "nothing was written".to_owned()
        }
    })?;
    drop(progress);
    let reason = if options.symlinks {
        "it is a symbolic link that is not sure to stay inside the output"
    } else {
        "it is a symbolic link, and there is no --symlinks keep"
    };
    for link in &downloaded.skipped {
        note(format_args!("left out {}: {reason}", link.display()));
    }
    let counts_symlinks = true;
    downloaded::print(&downloaded, counts_symlinks, output)?;
    Ok(ExitCode::SUCCESS)
}

async fn interruption() -> io::Result<Interrupted> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let kind = tokio::select! {
        _ = interrupt.recv() => SignalKind::interrupt(),
        _ = terminate.recv() => SignalKind::terminate(),
    };
    Ok(Interrupted { signal: kind.as_raw_value() as u8 })
}
