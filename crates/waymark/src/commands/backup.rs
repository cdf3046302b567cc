//! `waymark backup` and `waymark restore`.

use std::{
    fs::{self, File, Permissions},
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::{Args, ValueHint};
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use jiff::Timestamp;
use serde_json::{Value, json};
use waymark_client::{Agent, keyfile};
use waymark_store::{Backup, Contents, Restored, StoreError, witness};
use waymark_ucan::Signer;

use super::{Connection, tokens::Token};
use crate::{
    catalog_id,
    output::{self, Output, note},
    stores::{BlobPlace, Stores, blob_place},
};

const STORE_FILE: &str = "store.backup";
const MAKE_ROOM: &str = "move the old catalog away and keep the blobs, \
                         so that later revocations and takedowns stay in force";

#[derive(Args)]
pub(crate) struct Save {
    /// The folder to make. It will contain the service's private key, unless --token is given
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,

    #[command(flatten)]
    stores: Stores,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    token: Token,
}

#[derive(Args)]
pub(crate) struct Restore {
    /// The folder that `waymark backup` made
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,

    #[command(flatten)]
    stores: Stores,

    /// Restore into the bucket that the service has used. Stop every node first
    #[arg(long)]
    reuse_blobs: bool,

    /// Keep in force the revocations and takedowns of the blob store that is left behind: file:PATH or s3://…
    #[arg(long, value_name = "URL", value_hint = ValueHint::Url, value_parser = blob_place)]
    ledger_from: Option<BlobPlace>,
}

pub(crate) async fn save(arguments: Save, output: Output) -> Result<ExitCode> {
    let Save { folder, stores, connection, token } = arguments;
    ensure!(is_vacant(&folder), "{} is in the way; name a new folder", folder.display());
    let (signer, mut bytes) = match token.open(&connection).await? {
        Some((client, operator)) => (None, client.back_up(&operator).await?.err_into().boxed()),
        None => {
            let signer = stores.data_dir.key()?;
            let bytes = read_here(&stores, &connection, &signer).await?;
            (Some(signer), bytes)
        }
    };

    // The folder appears only once it is whole.
    let parent = waymark_client::files::folder_of(&folder);
    let draft = fs::create_dir_all(parent)
        .and_then(|()| {
            tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir_in(parent)
        })
        .with_context(|| format!("cannot write in {}", parent.display()))?;
    match &signer {
        Some(signer) => keyfile::save(&draft.path().join(keyfile::SERVICE_KEY), signer)?,
        None => note("this backup has no key; keep a copy of service.key, which a restore needs"),
    }
    let path = draft.path().join(STORE_FILE);
    let progress = output::spinner("copying");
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
    report(backup.contents(), json!({}), output)
}

/// On the service's machine, whether or not it runs.
async fn read_here(
    stores: &Stores,
    connection: &Connection,
    signer: &Signer,
) -> Result<BoxStream<'static, Result<Bytes>>> {
    match stores.open_existing().await {
        Ok((catalog, blobs)) => Ok(waymark_store::back_up(catalog, blobs).err_into().boxed()),
        Err(error) if matches!(error.downcast_ref(), Some(StoreError::Locked(_))) => {
            let client = connection.open_admin(signer, &stores.data_dir).await?;
            Ok(client.back_up(&Agent::owner(signer.clone())).await?.err_into().boxed())
        }
        Err(error) => Err(error),
    }
}

pub(crate) async fn restore(arguments: Restore, output: Output) -> Result<ExitCode> {
    let Restore { folder, stores, reuse_blobs, ledger_from } = arguments;
    let signer = keyfile::load(&folder.join(keyfile::SERVICE_KEY))
        .context(
        "give the folder that `waymark backup` made; if that had a --token, copy service.key into it",
    )?;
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
    let left_behind = match ledger_from {
        Some(place) => Some(place.open_existing().await.context("cannot read --ledger-from")?),
        None => None,
    };
    let (catalog, blobs) = stores.open().await.map_err(|error| match error.downcast_ref() {
        Some(cause) if StoreError::is_damage(cause) => error.context(MAKE_ROOM),
        _ => error,
    })?;
    let is_reused = blobs.catalog_id().await?.is_some();
    // A folder has a lock, which shows that no service is using it.
    if is_reused && !reuse_blobs && matches!(stores.blobs()?, BlobPlace::Bucket(_)) {
        return Err(StoreError::NotEmpty).context("the service's own bucket needs --reuse-blobs");
    }
    if let Some(left_behind) = &left_behind {
        ensure!(!is_reused, "--ledger-from is for a new blob store; a used one has its own ledger");
        witness::copy_ledger(&**left_behind, &*blobs).await?;
    }
    let restored = backup.restore_over(&*catalog, blobs).await.map_err(|error| match error {
        StoreError::NotEmpty => anyhow::Error::from(error).context(MAKE_ROOM),
        _ => {
            anyhow::Error::from(error).context("the restore is unfinished; empty its stores first")
        }
    })?;
    keyfile::save(&key_path, &signer)?;
    catalog_id::save(&data_dir, catalog.id())?;
    catalog.flush().await?;
    drop(progress);
    explain(backup.contents(), &restored, is_reused || left_behind.is_some());
    let found = json!({"reinstated": restored.ledger.decrees, "spared": restored.spared.len()});
    let code = report(backup.contents(), found, output)?;
    Ok(if restored.ledger.damaged.is_empty() { code } else { ExitCode::FAILURE })
}

/// Says what going back to a backup has undone.
fn explain(contents: &Contents, restored: &Restored, has_ledger: bool) {
    match (date(contents.taken), date(contents.last_write)) {
        (Some(taken), _) => note(format_args!("this backup was made at {taken}")),
        (None, Some(written)) => note(format_args!("this backup was made after {written}")),
        (None, None) => note("this backup does not say when it was made"),
    }
    note("what was added since then is gone, and what was removed since then is served again");
    note("spaces that were allowed since then must be allowed again");
    if has_ledger {
        let count = restored.ledger.decrees;
        note(format_args!(
            "revocations, takedowns, bans and quotas since then stay in force: {count}"
        ));
    } else {
        note(
            "delegations that were revoked since then are valid again, and takedowns, bans and \
             quotas since then are undone; --ledger-from prevents that",
        );
    }
    warn_of(&restored.ledger, restored.spared.len());
    note(
        "never run the old store again; start this one, and run `waymark advertise --all` and `waymark doctor`",
    );
}

/// Says what a restore or a repair has left for the operator to decide.
pub(super) fn warn_of(ledger: &witness::Reinstated, spared: usize) {
    for name in &ledger.damaged {
        note(format_args!(
            "error: ledger entry {name} is damaged, so a revocation or a takedown may be lost"
        ));
    }
    if spared > 0 {
        note(format_args!(
            "{spared} blobs that no space holds are kept, until `waymark repair --release-spared`"
        ));
    }
}

fn date(time: Option<i64>) -> Option<String> {
    Some(Timestamp::from_second(time?).ok()?.to_string())
}

fn is_vacant(folder: &Path) -> bool {
    !folder.exists() || folder.read_dir().is_ok_and(|mut entries| entries.next().is_none())
}

/// Adds what the backup holds to `result`.
fn report(contents: &Contents, mut result: Value, output: Output) -> Result<ExitCode> {
    let Contents { advertisements, entities, blobs, bytes, damaged, .. } = contents;
    for blob in damaged {
        note(format_args!("error: the store had lost blob {blob}; its holder must send it again"));
    }
    result["taken"] = json!(date(contents.taken));
    result["advertisements"] = json!(advertisements);
    result["entities"] = json!(entities);
    result["blobs"] = json!(blobs);
    result["bytes"] = json!(bytes);
    result["damaged"] = damaged.iter().map(ToString::to_string).collect();
    output.print_fields(&result, &["advertisements", "entities", "blobs", "bytes"])?;
    Ok(if damaged.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
