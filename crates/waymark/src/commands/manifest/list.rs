//! `waymark manifest ls`.

use std::{
    collections::{HashMap, HashSet},
    process::ExitCode,
};

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use waymark_block::Cid;
use waymark_client::{ListedDataset, ListedManifest};
use waymark_manifest::quote;

use crate::{
    commands::{Actor, Connection},
    output::{Output, counted, note},
};

pub(super) async fn run(
    connection: &Connection,
    actor: &Actor,
    output: Output,
) -> Result<ExitCode> {
    let client = connection.open().await?;
    let listed = client.manifest_list(&actor.open()?.1.agent).await?;
    let datasets = client.datasets(&listed.manifests).await.unwrap_or_else(|error| {
        note(format_args!("the datasets are not described, since they cannot be read: {error}"));
        Vec::new()
    });
    let (rows, mut lines) = describe(&listed.manifests, &datasets);
    let mut result = json!({"manifests": rows});
    if listed.is_behind {
        note(
            "this list may be incomplete: the service has not yet read all of the space's content",
        );
        result["behind"] = json!(true);
    }
    let cut_short = Vec::from_iter(listed.cut_short.iter().map(ToString::to_string));
    for root in &cut_short {
        note(format_args!(
            "{root} may have more manifests: it took too much reading to search it all"
        ));
    }
    if !cut_short.is_empty() {
        result["cutShort"] = json!(cut_short);
    } else if lines.is_empty() && !listed.is_behind {
        lines.push("this space has published no manifest".to_owned());
    }
    output.print(&result, &lines)?;
    Ok(ExitCode::SUCCESS)
}

/// Scripts get a row for each manifest. People get one line for a dataset with all its pieces.
fn describe(manifests: &[ListedManifest], datasets: &[ListedDataset]) -> (Vec<Value>, Vec<String>) {
    let by_file: HashMap<Cid, _> = datasets.iter().map(|dataset| (dataset.cid, dataset)).collect();
    let mut owners = HashMap::new();
    for dataset in datasets {
        owners.extend(dataset.payloads.iter().map(|payload| (*payload, dataset)));
    }
    let held = manifests.iter().filter(|found| found.may_be_piece()).map(|found| found.root);
    let held: HashSet<Cid> = held.collect();
    let mut rows = Vec::new();
    let mut lines = Vec::new();
    for found in manifests {
        let root = found.root.to_string();
        let mut row = json!({"root": root, "cid": found.cid.to_string(), "name": found.name, "kind": found.kind});
        let about = match (owners.get(&found.root), by_file.get(&found.cid)) {
            (Some(owner), _) if found.may_be_piece() => {
                row["dataset"] = json!({"name": owner.name, "type": "sub-manifest"});
                row["pieceOf"] = json!(owner.root.to_string());
                None
            }
            (_, Some(dataset)) => {
                let file = found.name.as_ref().map(|name| format!(", in {name}"));
                Some(summarize(dataset, &held, &mut row) + &file.unwrap_or_default())
            }
            (_, None) => Some(found.name.clone().unwrap_or_default()),
        };
        let kind = format!("{:?}", found.kind).to_lowercase();
        lines.extend(about.map(|about| format!("{root} {kind:<8} {about}").trim_end().to_owned()));
        rows.push(row);
    }
    (rows, lines)
}

/// Adds `dataset` to its `row`, and returns the same in words.
fn summarize(dataset: &ListedDataset, held: &HashSet<Cid>, row: &mut Value) -> String {
    let name = dataset.name.as_deref().map_or("a dataset with no name".to_owned(), quote);
    if !dataset.is_super {
        row["dataset"] = json!({"name": dataset.name, "type": "sub-manifest"});
        return format!("one piece of {name}");
    }
    let missing = dataset.payloads.iter().filter(|payload| !held.contains(payload));
    let missing = Vec::from_iter(missing.map(ToString::to_string));
    row["dataset"] = json!({
        "name": dataset.name,
        "type": "super-manifest",
        "files": dataset.files,
        "bytes": dataset.bytes,
        "pieces": Vec::from_iter(dataset.payloads.iter().map(ToString::to_string)),
        "missing": missing,
    });
    let mut words = format!("{name}: {}", counted(dataset.payloads.len(), "piece"));
    if !missing.is_empty() {
        words += &format!(" ({} not in this space)", missing.len());
    }
    // A super-manifest need not list its files.
    if dataset.files > 0 {
        words += &format!(", {}, {}", counted(dataset.files, "file"), HumanBytes(dataset.bytes));
    }
    words
}
