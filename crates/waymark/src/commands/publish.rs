//! `waymark publish`.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
    sync::{Arc, OnceLock},
};

use anyhow::Result;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use url::Url;
use waymark_block::Cid;
use waymark_client::{Agent, Client, Error, Event, PublishOptions, Published, looks_like_shards};

use super::{Actor, Connection, links::Links, publish_car};
use crate::{
    output::{Output, note, table, warn_of},
    values::{cid, http_url, size},
};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The file, folder or CAR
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
    let (client, agent) = (arguments.connection.open().await?, arguments.actor.open()?.1.agent);
    let path = &arguments.path;
    if arguments.root.is_some() || arguments.at.is_some() {
        let at = arguments.at.as_ref();
        publish_car::publish(&client, &agent, path, at, arguments.root, options, output).await?;
    } else {
        publish(&client, &agent, path, options, output).await?;
    }
    Ok(ExitCode::SUCCESS)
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
            "warning: {} holds shards, which are published here as plain files under a new CID; \
             `waymark import` brings in what they hold, under its own CIDs",
            path.display()
        ));
    }
    let published = tracked(options, |options| client.publish(agent, path, options)).await?;
    let (result, lines) = present(client, &published).await;
    Ok(output.print(&result, &lines)?)
}

/// Runs `publish` with a progress bar. A failure says how far it came.
pub(super) async fn tracked(
    mut options: PublishOptions,
    publish: impl AsyncFnOnce(PublishOptions) -> Result<Published, Error>,
) -> Result<Published> {
    // It draws nothing unless standard error is a terminal.
    let style =
        ProgressStyle::with_template("{msg:8} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
    let bar = ProgressBar::no_length().with_style(style).with_message("sending");
    let observed = bar.clone();
    let proven = Arc::new(OnceLock::new());
    let noted = Arc::clone(&proven);
    options.observer = Arc::new(move |event| match event {
        Event::Measured(bytes) => observed.set_length(bytes),
        Event::Sent(bytes) | Event::AlreadyHeld(bytes) => observed.inc(bytes),
        Event::Proving => observed.set_message("proving"),
        Event::Proven(root) => _ = noted.set(root),
        Event::Skipped(path, reason) => {
            observed.suspend(|| note(format_args!("left out {}: {reason}", path.display())))
        }
        _ => {}
    });
    let published = publish(options).await;
    bar.finish_and_clear();
    published.map_err(|error| {
        let standing = match (proven.get(), &error) {
            (Some(root), _) => {
                format!(
                    "{root} is published, but `waymark ls` may lack it until you publish it again"
                )
            }
            (None, Error::OutcomeUnknown { .. }) => {
                "it is unknown whether this was published; publishing it again is safe".to_owned()
            }
            (None, _) if bar.position() > 0 => {
                "nothing was published, and shards that arrived need not be sent again".to_owned()
            }
            (None, _) => "nothing was published".to_owned(),
        };
        anyhow::Error::new(error).context(standing)
    })
}

/// The result as JSON, and for people.
pub(super) async fn present(client: &Client, published: &Published) -> (Value, Vec<String>) {
    warn_of(published.oversized.as_ref());
    let links = Links::of_content(client, &published.root).await;
    let mut result = describe(published, &links.url);
    let mut fields = vec!["root", "blocks", "index", "space", "advertisement", "url"];
    links.add_site(&mut result, &mut fields);
    let mut shown = result.clone();
    if published.is_waiting() {
        shown["advertisement"] = "waiting for a pack".into();
    }
    (result, table(&shown, &fields))
}

pub(super) fn describe(published: &Published, url: &str) -> Value {
    json!({
        "root": published.root.to_string(),
        "index": published.index.to_string(),
        "space": published.space,
        "advertisement": (!published.is_waiting()).then(|| published.advertisement.to_string()),
        "shards": published.shards.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "blocks": published.blocks,
        "oversized": published.oversized,
        "url": url,
    })
}
