//! `waymark rm --dataset`.

use std::{collections::BTreeSet, process::ExitCode};

use anyhow::Result;
use serde_json::json;
use waymark_block::Cid;
use waymark_client::{Agent, Client};

use crate::{
    commands::withdrawn::name_withdrawn,
    output::{Output, counted},
};

pub(crate) async fn run(
    client: &Client,
    agent: &Agent,
    root: Cid,
    force: bool,
    output: Output,
) -> Result<ExitCode> {
    let outcome = client.remove_dataset(agent, root, force).await?;
    let mut pieces = Vec::new();
    let mut indexes = Vec::new();
    let mut needed_by = BTreeSet::new();
    let mut bytes = 0;
    for (each, removed) in &outcome.removed {
        if *each != root {
            pieces.push(each.to_string());
        }
        indexes.extend(removed.indexes.iter().map(Cid::to_string));
        needed_by.remove(&each.to_string());
        needed_by.extend(removed.kept.needed_by.iter().map(Cid::to_string));
        bytes += removed.size;
    }
    let count = counted(pieces.len(), "piece");
    let mut lines = vec![format!("removed {root} with {count}: {bytes} bytes")];
    let mut shared = Vec::new();
    for (piece, dataset) in &outcome.shared {
        lines.push(format!("kept the piece {piece}, which the dataset {dataset} also lists"));
        shared.push(json!({"piece": piece.to_string(), "dataset": dataset.to_string()}));
    }
    let absent = Vec::from_iter(outcome.absent.iter().map(Cid::to_string));
    lines.extend(absent.iter().map(|piece| format!("the space has no piece {piece}")));
    lines.extend(
        needed_by.iter().map(|other| format!("some of it is served until {other} is removed")),
    );
    let mut result = json!({
        "root": root.to_string(),
        "indexes": indexes,
        "bytes": bytes,
        "pieces": pieces,
        "shared": shared,
        "absent": absent,
        "neededBy": needed_by,
    });
    if force {
        name_withdrawn(client, agent, &mut result, &mut lines).await;
    }
    output.print(&result, &lines)?;
    Ok(ExitCode::SUCCESS)
}
