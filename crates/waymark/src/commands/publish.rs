//! `waymark publish`.

use std::{
    io,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::{Arc, OnceLock},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use url::Url;
use waymark_block::Cid;
use waymark_client::{
    Agent, Car, Client, Error, Event, PublishOptions, Published, looks_like_shards, root_of,
    root_of_stream,
};

use super::{Actor, Connection, encoding::Encoding, links::Links, publish_car};
use crate::{
    output::{Output, note, table, warn_of},
    values::{cid, http_url, size},
};

/// The path that stands for standard input.
const STDIN: &str = "-";
/// For less than this, it matters little that every block is sent.
const MIN_BYTES_WORTH_REUSE: u64 = 16 << 20;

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

/// What the user should know of the choice of files.
fn remark_on(event: &Event) -> Option<String> {
    match event {
        Event::Skipped(path, reason) => Some(format!("left out {}: {reason}", path.display())),
        Event::Unmatched(pattern) => Some(format!(
            "warning: the pattern {pattern:?} matches nothing; paths start inside the folder, \
             and an excluded folder is not entered"
        )),
        _ => None,
    }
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
        Event::CannotReuse(reason) if observed.length() >= Some(MIN_BYTES_WORTH_REUSE) => {
            observed.suspend(|| note(format_args!("sending every block, since {reason}")))
        }
        other => {
            if let Some(remark) = remark_on(&other) {
                observed.suspend(|| note(remark));
            }
        }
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
            // After a refusal they are taken back.
            (None, error) if bar.position() > 0 && !matches!(error, Error::Refused { .. }) => {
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
        "reused": published.reused,
        "oversized": published.oversized,
        "url": url,
    })
}
