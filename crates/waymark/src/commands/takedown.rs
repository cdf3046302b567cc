//! `waymark admin remove`, `permit` and `purge`.

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};
use waymark_block::Cid;
use waymark_client::Evicted;
use waymark_ucan::Did;

use super::Operator;
use crate::{
    output::{Output, note, spinner},
    values,
};

#[derive(Args)]
pub(crate) struct Content {
    /// The CID of a root, a block or a blob
    #[arg(value_parser = values::cid)]
    cid: Cid,

    #[command(flatten)]
    operator: Operator,
}

#[derive(Args)]
pub(crate) struct Purge {
    /// The space's did:key
    #[arg(value_parser = values::key_did)]
    space: Did,

    #[command(flatten)]
    operator: Operator,
}

pub(super) async fn remove(Content { cid, operator }: Content, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let progress = spinner("removing");
    let evicted = client.take_down(&operator, cid).await?;
    drop(progress);
    if !evicted.within.is_empty() {
        note(
            "the roots under `within` stay published, and so do the parts of a large file in \
             them; remove those roots too, to delete its bytes",
        );
    } else if evicted.spaces.is_empty() {
        note("no index lists it, and it is barred all the same");
        note(
            "a file that was deleted from a folder can stay in a shard that later versions use; \
             to take that down, name the digest in its /blob URL",
        );
    }
    if evicted.roots.len() > 1 {
        note(
            "the other roots shared a shard with it, as versions of a folder do; \
             they are not barred, and can be published again",
        );
    }
    if !evicted.roots.is_empty() {
        note(
            "what was published apart stays, such as an entity's components or a dataset's pieces",
        );
    }
    let mut result = describe(&evicted);
    result["barred"] = json!(cid.to_string());
    result["spaces"] = json!(evicted.spaces);
    result["within"] = evicted.within.iter().map(Cid::to_string).collect();
    Ok(output
        .print_fields(&result, &["barred", "spaces", "roots", "entities", "bytes", "within"])?)
}

pub(super) async fn permit(Content { cid, operator }: Content, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let was_taken_down = client.permit(&operator, cid).await?;
    if !was_taken_down {
        note(
            "`admin remove` had not named it; it stays barred if a block in it is, or if a denylist names it",
        );
    }
    let result = json!({"permitted": cid.to_string(), "wasTakenDown": was_taken_down});
    Ok(output.print_fields(&result, &["permitted"])?)
}

pub(super) async fn purge(Purge { space, operator }: Purge, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let progress = spinner("purging");
    let evicted = client.purge(&operator, &space).await?;
    drop(progress);
    if evicted.count == 0 && evicted.size == 0 {
        note("warning: that space had nothing here; give the log's `space`, and not its `issuer`");
    }
    let mut result = describe(&evicted);
    result["banned"] = json!(space);
    Ok(output.print_fields(&result, &["banned", "count", "bytes"])?)
}

fn describe(evicted: &Evicted) -> Value {
    json!({
        "count": evicted.count,
        "roots": Vec::from_iter(evicted.roots.iter().map(Cid::to_string)),
        "entities": evicted.entities,
        "bytes": evicted.size,
    })
}
