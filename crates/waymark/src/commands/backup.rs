//! `waymark backup` and `waymark restore`.

use std::{
    fs::{self, File, Permissions},
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueHint};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::json;
use waymark_client::{Agent, keyfile};
use waymark_store::{Backup, Contents, StoreError};

use super::Connection;
use crate::{
    output::{self, Output, note},
    stores::{CATALOG_ID, Stores},
};

const STORE_FILE: &str = "store.backup";

#[derive(Args)]
pub(crate) struct Save {
    /// The folder to make. It will hold the service's private key
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,

    #[command(flatten)]
    stores: Stores,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
pub(crate) struct Restore {
    /// The folder that `waymark backup` made
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,

    #[command(flatten)]
    stores: Stores,
}

pub(crate) async fn save(arguments: Save, output: Output) -> Result<ExitCode> {
    let Save { folder, stores, connection } = arguments;
    ensure!(is_vacant(&folder), "{} is in the way; name a new folder", folder.display());
    let signer = stores.data_dir.key()?;
    let mut bytes = match stores.open_existing().await {
        Ok((catalog, blobs)) => waymark_store::back_up(catalog, blobs).err_into().boxed(),
        Err(error) if matches!(error.downcast_ref(), Some(StoreError::Locked(_))) => {
            let client = connection.open_as_operator(&signer, &stores.data_dir).await?;
            client
                .back_up(&Agent::owner(signer.clone()))
                .await?
                .map_err(anyhow::Error::from)
                .boxed()
        }
        Err(error) => return Err(error),
    };

    // The folder appears only once it is whole.
    let parent = waymark_client::files::folder_of(&folder);
    let draft = fs::create_dir_all(parent)
        .and_then(|()| {
            tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir_in(parent)
        })
        .with_context(|| format!("cannot write in {}", parent.display()))?;
    keyfile::save(&draft.path().join(keyfile::SERVICE_KEY), &signer)?;
    let (path, progress) = (draft.path().join(STORE_FILE), output::spinner("copying"));
    let mut file = File::create(&path)?;
    while let Some(chunk) = bytes.try_next().await.context("no backup was made")? {
        file.write_all(&chunk).context("no backup was made")?;
        progress.inc(chunk.len() as u64);
    }
    file.sync_all()?;
    progress.set_message("checking");
    let backup = Backup::open(&path).await.context("no backup was made")?;
    drop(progress);
    File::open(draft.path())?.sync_all()?;
    fs::rename(draft.path(), &folder).with_context(|| folder.display().to_string())?;
    File::open(parent)?.sync_all()?;
    report(backup.contents(), output)
}

pub(crate) async fn restore(arguments: Restore, output: Output) -> Result<ExitCode> {
    let Restore { folder, stores } = arguments;
    let signer = keyfile::load(&folder.join(keyfile::SERVICE_KEY))
        .context("give the folder that `waymark backup` made")?;
    let data_dir = stores.data_dir.path()?;
    let key_path = data_dir.join(keyfile::SERVICE_KEY);
    ensure!(
        !key_path.exists() || keyfile::load(&key_path)?.did() == signer.did(),
        "{} is another service's key; give a new --data-dir",
        key_path.display()
    );
    let progress = output::spinner("checking");
    let backup = Backup::open(&folder.join(STORE_FILE)).await?;
    let peer = waymark_ipni::peer_id(signer.seed())?.to_string();
    ensure!(
        backup.contents().publisher.as_ref().is_none_or(|publisher| *publisher == peer),
        "the key in {} is not the one that signed its chain",
        folder.display()
    );
    progress.set_message("restoring");
    let (catalog, blobs) = stores.open().await?;
    backup.restore(&*catalog, blobs).await.map_err(|error| match error {
        StoreError::NotEmpty => anyhow::Error::from(error),
        _ => {
            anyhow::Error::from(error).context("the restore is unfinished; empty its stores first")
        }
    })?;
    keyfile::save(&key_path, &signer)?;
    fs::write(data_dir.join(CATALOG_ID), catalog.id())?;
    drop(progress);
    note("never run the old store again; start this one, and run `waymark doctor`");
    report(backup.contents(), output)
}

fn is_vacant(folder: &Path) -> bool {
    !folder.exists() || folder.read_dir().is_ok_and(|mut entries| entries.next().is_none())
}

fn report(contents: &Contents, output: Output) -> Result<ExitCode> {
    let Contents { advertisements, entities, blobs, bytes, damaged, .. } = contents;
    for blob in damaged {
        note(format_args!("error: the store had lost blob {blob}; its holder must send it again"));
    }
    let result = json!({
        "advertisements": advertisements,
        "entities": entities,
        "blobs": blobs,
        "bytes": bytes,
        "damaged": damaged.iter().map(ToString::to_string).collect::<Vec<_>>(),
    });
    output.print_fields(&result, &["advertisements", "entities", "blobs", "bytes"])?;
    Ok(if damaged.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
