//! Has the service start a new, shorter chain.

use std::time::Duration;

use serde::Deserialize;

use crate::{Agent, Client, Error, Result};

const POLL: Duration = Duration::from_millis(250);

/// How many advertisements the chain had, and has.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Compacted {
    /// On the old chain.
    pub before: u64,
    /// On the new one.
    pub after: u64,
}

#[derive(Deserialize)]
struct Chain {
    advertisements: u64,
    #[serde(default)]
    compacting: bool,
}

impl Client {
    /// Starts a compaction, or joins the one under way, and waits for its end. The service goes on
    /// with it if the caller does not. `operator` must have the service's key.
    pub async fn compact(&self, operator: &Agent) -> Result<Compacted> {
        let before = self.chain().await?.advertisements;
        self.invoke(operator, operator.capability("waymark/chain/compact")).await?;
        loop {
            let chain = self.chain().await?;
            if !chain.compacting {
                return Ok(Compacted { before, after: chain.advertisements });
            }
            tokio::time::sleep(POLL).await;
        }
    }

    async fn chain(&self) -> Result<Chain> {
        self.read("/").await?.ok_or_else(|| Error::protocol("the service does not describe itself"))
    }
}
