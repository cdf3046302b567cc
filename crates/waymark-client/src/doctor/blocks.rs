//! Asks the service for published blocks that are too large for IPFS clients.

use serde::Deserialize;

use super::{Finding, Verdict};
use crate::{Client, Result};

#[derive(Deserialize)]
struct Status {
    /// The first release does not say.
    oversized: Option<Search>,
}

#[derive(Deserialize)]
struct Search {
    indexes: Vec<Index>,
    complete: bool,
}

#[derive(Deserialize)]
struct Index {
    content: String,
    message: String,
}

impl Client {
    /// What is wrong, if the service has published blocks that are too large for IPFS clients.
    pub async fn oversized_blocks(&self) -> Result<Option<String>> {
        let finding = check(self).await?.filter(|finding| finding.verdict != Verdict::Ok);
        Ok(finding.map(|finding| finding.message))
    }
}

/// There is no finding if there are known to be none.
pub(super) async fn check(client: &Client) -> Result<Option<Finding>> {
    let status = client.read::<Status>("/status").await?;
    let Some(Search { indexes, complete }) = status.and_then(|status| status.oversized) else {
        return Ok(None);
    };
    let Some(Index { content, message }) = indexes.first() else {
        let message = "none is too large so far; the service is still looking";
        return Ok((!complete).then(|| Finding::new("blocks", Verdict::Ok, message)));
    };
    let mut message = format!("in {content}, {message}");
    if indexes.len() > 1 {
        let at_least = if complete { "" } else { "at least " };
        message +=
            &format!("; {at_least}{} indexes have such blocks, which /status lists", indexes.len());
    }
    Ok(Some(Finding::new("blocks", Verdict::Warning, message).named("BlockTooLarge")))
}
