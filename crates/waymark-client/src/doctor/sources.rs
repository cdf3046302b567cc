//! Asks the service for damaged blobs and dead origins, which one sampled block would not show.

use serde::Deserialize;

use super::{Finding, Verdict};
use crate::{Client, Result, Sources};

#[derive(Deserialize)]
struct Status {
    /// The first release does not say.
    sources: Option<Sources>,
}

/// There is no finding if there are none.
pub(super) async fn check(client: &Client) -> Result<Option<Finding>> {
    let status = client.read::<Status>("/status").await?;
    let Some(Sources { damaged, dead, troubles, .. }) = status.and_then(|status| status.sources)
    else {
        return Ok(None);
    };
    Ok(troubles.first().map(|first| {
        let message = format!(
            "some published content cannot be fetched: damaged blobs {damaged}, dead origins {dead}; \
             `waymark status` names each, with its cure"
        );
        Finding::new("sources", Verdict::Problem, message).named(&first.name)
    }))
}
