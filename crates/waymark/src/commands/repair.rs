//! `waymark repair`.

use std::{path::Path, process::ExitCode};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;
use waymark_store::{DiskBlobs, EmbeddedCatalog, Findings, StoreError, audit, witness};

use super::backup::warn_of;
use crate::{
    catalog_id,
    output::{Output, note, spinner},
    stores::{BlobPlace, Stores},
};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    stores: Stores,

    /// Repair nothing, and let the sweep take the blobs that an earlier repair or restore spared
    #[arg(long)]
    release_spared: bool,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let Arguments { stores, release_spared } = arguments;
    let outcome =
        if release_spared { release(&stores, output).await } else { repair(&stores, output).await };
    match outcome {
        Err(error) if matches!(error.downcast_ref(), Some(StoreError::Locked(_))) => {
            Err(error).context("stop the service first")
        }
        outcome => outcome,
    }
}

async fn repair(stores: &Stores, output: Output) -> Result<ExitCode> {
    let seed = stores.data_dir.key()?.seed();
    let peer = waymark_ipni::peer_id(seed)?;
    let folder = stores.catalog_folder()?;
    let mended_formats = mend_formats(folder.as_deref(), &stores.blobs()?)?;
    let blobs = stores.blobs()?.open_existing().await?;
    let progress = spinner("checking");
    let problems = async || {
        Ok::<_, anyhow::Error>(audit(&*stores.open_catalog().await?, &*blobs, peer).await?.problems)
    };
    let is_sound = match problems().await {
        Ok(problems) => problems.is_empty(),
        Err(error) if error.downcast_ref().is_some_and(StoreError::is_damage) => false,
        Err(error) => return Err(error),
    };
    let mut findings = Findings::default();
    let mut left = Vec::new();
    if !is_sound {
        progress.set_message("repairing");
        if let Some(folder) = folder {
            findings = EmbeddedCatalog::salvage(&folder, blobs.clone(), seed).await?;
        }
        let catalog = stores.open_catalog().await?;
        findings = waymark_store::repair(&*catalog, blobs.clone(), seed, findings).await?;
        catalog_id::save(&stores.data_dir.path()?, catalog.id())?;
        progress.set_message("checking again");
        left = audit(&*catalog, &*blobs, peer).await?.problems;
    } else {
        // The chain is this key's and the blobs are this catalog's, so only the file can be wrong.
        let catalog = stores.open_catalog().await?;
        let data_dir = stores.data_dir.path()?;
        if catalog.head().await?.is_some() && catalog_id::check(&data_dir, catalog.id()).is_err() {
            catalog_id::save(&data_dir, catalog.id())?;
            findings
                .damage
                .push("catalog.id named another catalog, and is written again".to_owned());
        }
    }
    drop(progress);
    findings.damage.extend(mended_formats);

    explain(&findings, &left);
    let result = json!({
        "repaired": !is_sound || !findings.damage.is_empty(),
        "sound": left.is_empty(),
        "damage": findings.damage,
        "lost": findings.lost,
        "rebuilt": findings.rebuilt,
        "spared": findings.spared,
        "reinstated": findings.ledger.decrees,
        "compacted": findings.needs_new_chain,
        "original": findings.original.as_ref().map(|path| path.display().to_string()),
    });
    output.print_fields(
        &result,
        &["repaired", "sound", "rebuilt", "spared", "reinstated", "compacted"],
    )?;
    Ok(if left.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// It comes first, since no store opens without that file. Returns what was damaged.
fn mend_formats(catalog: Option<&Path>, blobs: &BlobPlace) -> Result<Vec<String>> {
    let mut mended = Vec::new();
    if let Some(folder) = catalog
        && EmbeddedCatalog::mend_format(folder)?
    {
        mended.push(folder);
    }
    if let BlobPlace::Disk(folder) = blobs
        && DiskBlobs::mend_format(folder)?
    {
        mended.push(folder);
    }
    let describe = |folder: &Path| format!("FORMAT in {} is written again", folder.display());
    Ok(mended.into_iter().map(describe).collect())
}

fn explain(findings: &Findings, left: &[String]) {
    for damage in &findings.damage {
        note(format_args!("damaged: {damage}"));
    }
    for lost in &findings.lost {
        note(format_args!("lost: {lost}"));
    }
    if !findings.lost.is_empty() {
        note("holders must publish again what is lost; a lost removal must be made again too");
        note("a space that is now refused must be admitted again, with `waymark space allow`");
    }
    if let Some(original) = &findings.original {
        note(format_args!("the catalog as it was is kept in {}", original.display()));
    }
    warn_of(&findings.ledger, findings.spared);
    for problem in left {
        note(format_args!("error: this was not repaired: {problem}"));
    }
}

async fn release(stores: &Stores, output: Output) -> Result<ExitCode> {
    let blobs = stores.blobs()?.open_existing().await?;
    let released = witness::spared(&*blobs).await.ok().map(|spared| spared.len());
    witness::release(&*blobs).await?;
    output.print_fields(&json!({"released": released}), &["released"])?;
    Ok(ExitCode::SUCCESS)
}
