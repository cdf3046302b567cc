//! `waymark ls` and `waymark rm`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};
use waymark_block::Cid;
use waymark_client::{Removed, Spared, Upload, UploadState};

use super::{Actor, Connection, withdrawn::name_withdrawn};
use crate::{output::Output, values};

#[derive(Args)]
pub(crate) struct List {
    /// List the newest first [default: in the order of their roots]
    #[arg(long, short = 't')]
    by_time: bool,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

#[derive(Args)]
pub(crate) struct Remove {
    /// The root that `publish` printed, or the CID of an index that names no root
    #[arg(value_parser = values::cid, required_unless_present = "unused")]
    root: Option<Cid>,

    /// Remove the blobs that nothing published needs. A publication that is under way then fails
    #[arg(long, conflicts_with_all = ["root", "force"])]
    unused: bool,

    /// Keep none of its blobs, and withdraw the space's other content that needs any of its blobs
    #[arg(long)]
    force: bool,

    /// Take the root for a dataset's super-manifest, and remove its pieces too
    #[arg(long, visible_alias = "pieces", conflicts_with = "unused")]
    dataset: bool,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

pub(crate) async fn list(arguments: List, output: Output) -> Result<ExitCode> {
    let agent = arguments.actor.open()?.1.agent;
    let mut uploads = arguments.connection.open().await?.uploads_with_states(&agent).await?;
    if arguments.by_time {
        // The times are all in UTC and of one length, so they sort as text.
        uploads.sort_by(|a, b| b.inserted_at.cmp(&a.inserted_at));
    }
    let rows: Vec<Value> = uploads.iter().map(row).collect();
    let mut lines: Vec<String> = uploads.iter().map(line).collect();
    if lines.is_empty() {
        lines.push("nothing is published in this space".to_owned());
    }
    output.print(&json!({"space": agent.space(), "uploads": rows}), &lines)?;
    Ok(ExitCode::SUCCESS)
}

fn row(upload: &Upload) -> Value {
    let root = upload.root.to_string();
    let mut row = json!({"root": root, "added": upload.inserted_at, "state": upload.state});
    if let Some(missing) = upload.missing {
        row["missing"] = missing.to_string().into();
    }
    row
}

fn line(upload: &Upload) -> String {
    let mark = match (upload.state, upload.missing) {
        (None | Some(UploadState::Published), _) => "",
        (Some(UploadState::Unpublished), _) => " unpublished: publish it again, or remove it",
        (Some(UploadState::Incomplete), Some(block)) => &format!(" incomplete: it lacks {block}"),
        (Some(UploadState::Incomplete), None) => " incomplete",
        (Some(_), _) => " unchecked: it may lack blocks",
    };
    format!("{} {:.24}{mark}", upload.root, upload.inserted_at)
}

pub(crate) async fn remove(arguments: Remove, output: Output) -> Result<ExitCode> {
    let agent = arguments.actor.open()?.1.agent;
    let client = arguments.connection.open().await?;
    let Some(root) = arguments.root else {
        let (blobs, bytes) = client.remove_unused(&agent).await?;
        let line = format!("removed {blobs} unused blobs, of {bytes} bytes");
        output.print(&json!({"blobs": blobs, "bytes": bytes}), &[line])?;
        return Ok(ExitCode::SUCCESS);
    };
    if arguments.dataset {
        return super::manifest::remove::run(&client, &agent, root, arguments.force, output).await;
    }
    let Removed { indexes, size, kept, spared, .. } = if arguments.force {
        client.remove_by_force(&agent, root).await?
    } else {
        client.remove(&agent, root).await?
    };
    let mut result = json!({"root": root.to_string(), "indexes": texts(&indexes), "bytes": size});
    let mut lines = vec![format!("removed {root}: {} indexes and {size} bytes", indexes.len())];
    if !kept.indexes.is_empty() || !kept.blobs.is_empty() {
        let needed_by = texts(&kept.needed_by);
        lines.push(format!(
            "kept {} indexes and {} blobs, which are served until the content that needs them is removed:",
            kept.indexes.len(),
            kept.blobs.len(),
        ));
        lines.extend_from_slice(&needed_by);
        result["kept"] = json!({"indexes": texts(&kept.indexes), "blobs": texts(&kept.blobs), "neededBy": needed_by});
    }
    if let Some(spared) = &spared {
        lines.extend(spared.iter().map(|spared| spared.message.clone()));
        let describe = |Spared { index, reason, message, .. }: &Spared| {
            let index = index.to_string();
            json!({"index": index, "reason": reason, "message": message})
        };
        result["spared"] = spared.iter().map(describe).collect();
    }
    // One rootless index can hold several uploads.
    if arguments.force && (indexes.len() > 1 || spared.is_some()) {
        name_withdrawn(&client, &agent, &mut result, &mut lines).await;
    }
    output.print(&result, &lines)?;
    Ok(ExitCode::SUCCESS)
}

fn texts(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}
