//! A space's list of uploads, held against what it has published.

use serde::{Deserialize, Serialize};
use waymark_block::{Cid, Link};

use crate::{Agent, Client, Error, Result};

/// One entry in a space's list of uploads.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Upload {
    /// Its root.
    pub root: Cid,
    /// When it was first listed, in RFC 3339.
    pub inserted_at: String,
    /// How much of it is served, if that was [asked](Client::uploads_with_states) and the service tells.
    pub state: Option<UploadState>,
    /// One of the blocks that it lacks, if it is incomplete.
    pub missing: Option<Cid>,
}

/// How much of a listed upload is served.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum UploadState {
    /// All of it.
    Published,
    /// None of it: its index was refused, was never added, or is withdrawn.
    Unpublished,
    /// Its root, but not every block under it.
    Incomplete,
    /// Its root. The service did not require the rest, and cannot tell now whether it has it.
    #[serde(other)]
    Unchecked,
}

impl Client {
    /// All the space's uploads.
    pub async fn uploads(&self, agent: &Agent) -> Result<Vec<Upload>> {
        self.list_all(agent, agent.capability("upload/list")).await
    }

    /// As [`Client::uploads`], each with its [`Upload::state`]. It takes no more requests.
    pub async fn uploads_with_states(&self, agent: &Agent) -> Result<Vec<Upload>> {
        self.list_all(agent, agent.capability("upload/list").with("state", true)).await
    }

    /// Whether the space lists an upload of `root`, in either version of its CID.
    pub async fn lists_upload(&self, agent: &Agent, root: Cid) -> Result<bool> {
        let as_v0 = Cid::new_v0(*root.hash()).ok();
        for spelling in root.into_v1().into_iter().chain(as_v0) {
            if Link::from(&spelling) != Link::from(&root) {
                continue;
            }
            match self.invoke(agent, agent.capability("upload/get").with("root", spelling)).await {
                Err(Error::Refused { name, .. }) if name == "UploadNotFound" => {}
                outcome => return outcome.map(|_| true),
            }
        }
        Ok(false)
    }
}
