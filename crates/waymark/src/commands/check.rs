//! `waymark check`.

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use waymark_client::keyfile;
use waymark_store::{StoreError, audit};

use crate::{
    output::{Output, note},
    stores::Stores,
};

pub(crate) async fn run(stores: Stores, output: Output) -> Result<ExitCode> {
    // Opening a folder that is not a store would make one of it.
    for folder in stores.folders()? {
        ensure!(
            folder.read_dir().is_ok_and(|mut entries| entries.next().is_some()),
            "there is no store at {}; give the service's --data-dir",
            folder.display()
        );
    }
    let signer = keyfile::load(&stores.data_dir.path()?.join(keyfile::SERVICE_KEY))?;
    let (catalog, blobs) = match stores.open().await {
        Err(error) if matches!(error.downcast_ref(), Some(StoreError::Locked(_))) => {
            return Err(error).context("stop the service first, or use `waymark doctor`");
        }
        other => other?,
    };
    let audit = audit(&*catalog, &*blobs, waymark_ipni::peer_id(signer.seed())?).await?;
    audit.problems.iter().for_each(|problem| note(format_args!("error: {problem}")));
    let mut result = json!(audit);
    result["sound"] = json!(audit.problems.is_empty());
    output.print_fields(
        &result,
        &["sound", "advertisements", "indexes", "slices", "elsewhere", "blobs", "entities"],
    )?;
    Ok(if audit.problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
