//! `waymark check`.

use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::json;

use waymark_store::{StoreError, audit};

use crate::{
    exit::REPAIR,
    output::{Output, note, spinner},
    stores::Stores,
};

pub(crate) async fn run(stores: Stores, output: Output) -> Result<ExitCode> {
    let (catalog, blobs) = match stores.open_existing().await {
        Err(error) if matches!(error.downcast_ref(), Some(StoreError::Locked(_))) => {
            return Err(error).context("stop the service first, or use `waymark doctor`");
        }
        other => other?,
    };
    let (publisher, progress) =
        (waymark_ipni::peer_id(stores.data_dir.key()?.seed())?, spinner("checking"));
    let audit = audit(&*catalog, &*blobs, publisher).await?;
    drop(progress);
    audit.problems.iter().for_each(|problem| note(format_args!("error: {problem}")));
    if !audit.problems.is_empty() {
        note(format_args!("the store is damaged; {REPAIR}"));
    }
    let mut result = json!(audit);
    result["sound"] = json!(audit.problems.is_empty());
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
    Ok(if audit.problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
