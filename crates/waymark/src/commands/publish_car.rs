//! `waymark publish` of a CAR, each of whose roots is an upload.

use std::path::Path;

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use serde_json::{Value, json};
use url::Url;
use waymark_block::Cid;
use waymark_client::{Agent, Car, Client, PublishOptions, Unreached};

use super::publishing::{present, tracked};
use crate::output::{Output, note, spaced, spinner};

/// It goes on past a root that fails, prints those that did not, and then returns the last failure.
pub(super) async fn publish(
    client: &Client,
    agent: &Agent,
    path: &Path,
    at: Option<&Url>,
    chosen: Option<Cid>,
    options: PublishOptions,
    output: Output,
) -> Result<()> {
    options.check_for_car(path)?;
    let (car, roots, unreached) = read(path, chosen).await.context("nothing was published")?;
    if let Some(first) = unreached.first.first() {
        note(format_args!(
            "left out {} blocks of {}, such as {first}: {} them",
            unreached.count,
            HumanBytes(unreached.bytes),
            chosen.map_or("no root reaches".to_owned(), |root| format!("{root} does not reach")),
        ));
    }

    let mut results = Vec::new();
    let mut tables = Vec::new();
    let mut failed = Vec::new();
    let mut last_failure = None;
    for &root in &roots {
        let publish = async |options| match at {
            Some(url) => client.publish_root_at(agent, &car, root, url, options).await,
            None => client.publish_root(agent, &car, root, options).await,
        };
        match tracked(options.clone(), publish).await {
            Ok(published) => {
                let (result, table) = present(client, &published).await;
                results.push(result);
                tables.push(table);
            }
            Err(error) if roots.len() == 1 => return Err(error),
            Err(error) => {
                failed.push(json!({"root": root.to_string(), "error": format!("{error:#}")}));
                if let Some(earlier) =
                    last_failure.replace(error.context(format!("for the root {root}")))
                {
                    note(format_args!("error: {earlier:#}"));
                }
            }
        }
    }

    if let Some(mut result) = results.first().cloned() {
        let first: Value = unreached.first.iter().map(ToString::to_string).collect();
        result["unreached"] =
            json!({"count": unreached.count, "bytes": unreached.bytes, "blocks": first});
        result["uploads"] = results.into();
        result["failed"] = failed.into();
        output.print(&result, &spaced(&tables))?;
    }
    match last_failure {
        Some(failure) => Err(failure),
        None => Ok(()),
    }
}

async fn read(path: &Path, chosen: Option<Cid>) -> Result<(Car, Vec<Cid>, Unreached)> {
    let _progress = spinner("checking");
    let path = path.to_owned();
    tokio::task::spawn_blocking(move || {
        let car = Car::open(&path)?;
        let roots = car.roots(chosen)?;
        let unreached = car.unreached(&roots)?;
        Ok((car, roots, unreached))
    })
    .await?
}
