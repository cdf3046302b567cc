//! Names the other uploads that a forced removal took with it.

use anyhow::Result;
use serde_json::Value;
use waymark_block::{Cid, Link};
use waymark_client::{Agent, Client};

/// Adds to the output of a forced removal the other uploads that went with it.
pub(super) async fn name_withdrawn(
    client: &Client,
    agent: &Agent,
    result: &mut Value,
    lines: &mut Vec<String>,
) {
    let withdrawn = listed_but_unpublished(client, agent).await.unwrap_or_default();
    lines.extend(withdrawn.iter().map(|other| {
        format!("{other} is listed but no longer served; publish it again, or remove it")
    }));
    result["withdrawn"] = withdrawn.iter().map(Cid::to_string).collect();
}

async fn listed_but_unpublished(client: &Client, agent: &Agent) -> Result<Vec<Cid>> {
    let mut roots = Vec::new();
    for upload in client.uploads(agent).await? {
        if client.locate(&Link::from(&upload.root)).await?.is_empty() {
            roots.push(upload.root);
        }
    }
    Ok(roots)
}
