//! `waymark publish`.

use std::{
    io,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;
use tempfile::NamedTempFile;
use url::Url;
use waymark_block::Cid;
use waymark_client::{
    Agent, Car, Client, PublishOptions, looks_like_shards, root_of, root_of_stream,
};

use super::{
    Actor, Connection,
    encoding::Encoding,
    publish_car,
    publishing::{present, remark_on, tracked},
};
use crate::{
    output::{Output, note},
    values::{cid, http_url, size},
};

/// The path that stands for standard input.
const STDIN: &str = "-";

#[derive(Args)]
pub(crate) struct Arguments {
    /// The file, folder or CAR, or - for standard input
    path: PathBuf,

    /// Leave the CAR where it is: the service proves and serves it from this URL
    #[arg(long, value_name = "URL", value_parser = http_url, conflicts_with_all = ["wrap", "no_car", "hidden"])]
    at: Option<Url>,

    /// Include names that start with a dot
    #[arg(long)]
    hidden: bool,

    /// Put a single file inside a folder, so that it keeps its name
    #[arg(long, conflicts_with = "car")]
    wrap: bool,

    /// Publish the DAG inside the file, as is done when its name ends in .car
    #[arg(long, conflicts_with = "no_car")]
    car: bool,

    /// Publish a .car as a plain file
    #[arg(long)]
    no_car: bool,

    /// Of a CAR, publish only the DAG under this block [default: each root, as an upload of its own]
    #[arg(long, value_name = "CID", value_parser = cid, conflicts_with_all = ["wrap", "no_car"])]
    root: Option<Cid>,

    #[command(flatten)]
    encoding: Encoding,

    /// Only print the root's CID. This needs no service, and writes nothing
    #[arg(long)]
    dry_run: bool,

    /// Send blocks that the space has already, so that this shares no shard with other content
    #[arg(long, conflicts_with = "at")]
    no_reuse: bool,

    /// Start a new shard at this size
    #[arg(long, value_name = "SIZE", value_parser = size, default_value_t = PublishOptions::default().shard_size)]
    shard_size: u64,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let mut options = PublishOptions::default();
    options.shard_size = arguments.shard_size;
    options.hidden = arguments.hidden;
    options.wrap = arguments.wrap;
    options.car = (arguments.car || arguments.no_car).then_some(arguments.car);
    options.reuse = !arguments.no_reuse;
    arguments.encoding.apply(&mut options);

    let is_stdin = arguments.path.as_os_str() == STDIN;
    ensure!(
        !(is_stdin && arguments.wrap),
        "standard input has no name for --wrap to keep; leave that out, or publish a file"
    );
    if arguments.at.is_some() || arguments.root.is_some() {
        options.car = Some(true);
    }
    let copy = if is_stdin && options.car == Some(true) { Some(copy_of_stdin()?) } else { None };
    let path = copy.as_ref().map_or(arguments.path.as_path(), NamedTempFile::path);
    if arguments.dry_run {
        dry_run(path, arguments.root, options, output)?;
        return Ok(ExitCode::SUCCESS);
    }
    let client = arguments.connection.open().await?;
    let agent = arguments.actor.open()?.1.agent;
    if arguments.root.is_some() || arguments.at.is_some() {
        let at = arguments.at.as_ref();
        publish_car::publish(&client, &agent, path, at, arguments.root, options, output).await?;
    } else {
        publish(&client, &agent, path, options, output).await?;
    }
    Ok(ExitCode::SUCCESS)
}

/// A CAR is read more than once.
fn copy_of_stdin() -> Result<NamedTempFile> {
    let mut copy = NamedTempFile::with_prefix("standard-input-")?;
    io::copy(&mut io::stdin(), &mut copy).context("cannot copy standard input to a file")?;
    Ok(copy)
}

fn dry_run(
    path: &Path,
    chosen: Option<Cid>,
    mut options: PublishOptions,
    output: Output,
) -> Result<()> {
    options.observer = Arc::new(|event| remark_on(&event).into_iter().for_each(note));
    let roots = if options.reads_as_car(path) {
        options.check_for_car(path)?;
        Car::open(path)?.roots(chosen)?
    } else if path.as_os_str() == STDIN {
        vec![root_of_stream(io::stdin(), &options)?]
    } else {
        vec![root_of(path, &options)?]
    };
    let roots = Vec::from_iter(roots.iter().map(Cid::to_string));
    Ok(output.print(&json!({"root": roots[0], "roots": roots}), &roots)?)
}

/// Publishes `path` with a progress bar, and prints the result.
pub(crate) async fn publish(
    client: &Client,
    agent: &Agent,
    path: &Path,
    options: PublishOptions,
    output: Output,
) -> Result<()> {
    if options.reads_as_car(path) {
        return publish_car::publish(client, agent, path, None, None, options, output).await;
    }
    if looks_like_shards(path) {
        note(format_args!(
            "warning: {} contains shards, which are published here as plain files under a new CID; \
             `waymark import` brings in what they contain, under its own CIDs",
            path.display()
        ));
    }
    let published = if path.as_os_str() == STDIN {
        tracked(options, |options| client.publish_stream(agent, io::stdin(), options)).await?
    } else {
        tracked(options, |options| client.publish(agent, path, options)).await?
    };
    if published.reused > 0 && !output.json {
        note(format_args!("the space had {} of this already", HumanBytes(published.reused)));
    }
    let (result, lines) = present(client, &published).await;
    Ok(output.print(&result, &lines)?)
}
