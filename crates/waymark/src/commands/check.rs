//! `waymark check`.

use std::{process::ExitCode, time::UNIX_EPOCH};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::{Value, json};
use waymark_block::Digest;
use waymark_client::Agent;
use waymark_store::{BlobStore, Catalog, DiskBlobs, StoreError, audit, audit_live};
use waymark_ucan::Signer;

use super::{Connection, tokens::Token};
use crate::{
    exit::REPAIR,
    output::{Output, note, spinner},
    stores::{BlobPlace, Stores},
};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    stores: Stores,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    token: Token,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let Arguments { stores, connection, token } = arguments;
    let progress = spinner("checking");
    let remote = token.open(&connection).await?;
    let mut result = match &remote {
        Some((client, operator)) => client.check(operator).await?,
        None => check_here(&stores, &connection).await?,
    };
    drop(progress);
    let problems = result["problems"].as_array().cloned().unwrap_or_default();
    for problem in &problems {
        note(format_args!("error: {}", problem.as_str().unwrap_or_default()));
    }
    if let Some(damaged) = result["damaged"].as_array()
        && !damaged.is_empty()
    {
        if remote.is_none() {
            name_files(damaged, &stores.blobs()?);
        }
        note(format_args!(
            "a holder mends a damaged blob by sending it again; for anything else, {REPAIR}"
        ));
    } else if !problems.is_empty() {
        note(format_args!("the store is damaged; {REPAIR}"));
    }
    result["sound"] = json!(problems.is_empty());
    output.print_fields(
        &result,
        &[
            "sound",
            "advertisements",
            "indexes",
            "packs",
            "waiting",
            "compacting",
            "slices",
            "elsewhere",
            "blobs",
            "entities",
        ],
    )?;
    Ok(if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// For an operator who has a sound copy of them.
fn name_files(damaged: &[Value], blobs: &BlobPlace) {
    let BlobPlace::Disk(root) = blobs else { return };
    for blob in damaged.iter().filter_map(|blob| blob.as_str()?.parse::<Digest>().ok()) {
        note(format_args!("blob {blob} is the file {}", DiskBlobs::file_of(root, &blob).display()));
    }
}

/// On the service's machine, whether or not it runs.
async fn check_here(stores: &Stores, connection: &Connection) -> Result<Value> {
    match stores.open_existing().await {
        Ok((catalog, blobs)) => check(&*catalog, &*blobs, &stores.data_dir.key()?).await,
        Err(error) if matches!(error.downcast_ref(), Some(StoreError::Locked(_))) => {
            let key = stores.data_dir.key()?;
            let client =
                connection.open_admin(&key, &stores.data_dir).await.with_context(|| {
                    format!("{error}, so the check must go through it; give the service's --url")
                })?;
            Ok(client.check(&Agent::owner(key)).await?)
        }
        Err(error) => Err(error),
    }
}

async fn check(catalog: &dyn Catalog, blobs: &dyn BlobStore, key: &Signer) -> Result<Value> {
    let publisher = waymark_ipni::peer_id(key.seed())?;
    // No lock tells whether the nodes of a shared catalog are stopped.
    let audit = if catalog.is_shared() {
        audit_live(catalog, blobs, publisher).await?
    } else {
        audit(catalog, blobs, publisher).await?
    };
    if let Err(error) =
        audit.mark_damage(catalog, blobs, UNIX_EPOCH.elapsed()?.as_secs() as i64).await
    {
        note(format_args!("warning: the damaged blobs are not all marked as such: {error}"));
    }
    Ok(json!(audit))
}
