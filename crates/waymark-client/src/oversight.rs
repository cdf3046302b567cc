//! Takedowns, and what spaces take. `operator` must act on the service's own DID.

use ipld_core::ipld::Ipld;
use serde::{Deserialize, Serialize};
use waymark_block::Cid;
use waymark_ucan::Did;

use crate::{Agent, Client, Result, capabilities::field};

/// What a takedown or a purge took. Each list has at most 1,000 entries.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Evicted {
    /// The bytes that spaces no longer hold.
    pub size: u64,
    /// How many roots they lost.
    pub count: u64,
    /// Those roots.
    pub roots: Vec<Cid>,
    /// The entities that went with their versions.
    pub entities: Vec<String>,
    /// The spaces that lost something in a takedown.
    #[serde(default)]
    pub spaces: Vec<Did>,
    /// The roots that stay published, and have what was taken down as one of their blocks.
    #[serde(default)]
    pub within: Vec<Cid>,
}

/// What one space takes, and may take.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SpaceUsage {
    /// Its DID.
    pub space: Did,
    /// Whether it may add anything.
    pub admitted: bool,
    /// Whether the operator has disallowed or purged it.
    pub banned: bool,
    /// Whether it may publish DAGs with missing blocks.
    #[serde(default)]
    pub partial_dags: bool,
    /// Bytes of blobs that it holds on the service.
    pub bytes: u64,
    /// Slices of its indexes.
    pub slices: u64,
    /// Bytes for which its rows in the catalog are charged.
    pub row_bytes: u64,
    /// When it last stored, published or removed something, in RFC 3339.
    pub last_write: Option<String>,
    /// Its quota.
    pub quota: Quota,
}

/// The most that a space may take. `None` is no limit.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Quota {
    /// Bytes of blobs.
    pub bytes: Option<u64>,
    /// Slices of indexes.
    pub slices: Option<u64>,
}

/// What to set one part of a quota to.
#[derive(Debug, Clone, Copy)]
pub enum Limit {
    /// Whatever the service's settings give every space.
    Default,
    /// No limit.
    Unlimited,
    /// So much.
    Of(u64),
}

impl Client {
    /// Bars `content`, which is a root, a block or a blob, and takes it from every space.
    pub async fn take_down(&self, operator: &Agent, content: Cid) -> Result<Evicted> {
        let remove = operator.capability("waymark/content/remove");
        self.ask(operator, remove.with("content", content)).await
    }

    /// Lets `content` be published again. Returns whether it was taken down.
    pub async fn permit(&self, operator: &Agent, content: Cid) -> Result<bool> {
        let permit = operator.capability("waymark/content/permit").with("content", content);
        let answer = self.invoke(operator, permit).await?;
        Ok(field(&answer.value, "wasTakenDown") == Some(&Ipld::Bool(true)))
    }

    /// Bans `space`, and takes all that it has.
    pub async fn purge(&self, operator: &Agent, space: &Did) -> Result<Evicted> {
        let purge = operator.capability("waymark/space/purge");
        self.ask(operator, purge.with("space", space.as_str())).await
    }

    /// Every space that is allowed, has written or was ruled on.
    pub async fn spaces(&self, operator: &Agent) -> Result<Vec<SpaceUsage>> {
        self.list_all(operator, operator.capability("waymark/space/list")).await
    }

    /// Sets the quota of `space`. A part that is `None` stays as it is.
    pub async fn set_quota(
        &self,
        operator: &Agent,
        space: &Did,
        bytes: Option<Limit>,
        slices: Option<Limit>,
    ) -> Result<SpaceUsage> {
        let mut quota = operator.capability("waymark/space/quota").with("space", space.as_str());
        for (name, limit) in [("bytes", bytes), ("slices", slices)] {
            quota = match limit {
                None => quota,
                Some(Limit::Default) => quota.with(name, "default"),
                Some(Limit::Unlimited) => quota.with(name, "unlimited"),
                Some(Limit::Of(amount)) => quota.with(name, amount),
            };
        }
        self.ask(operator, quota).await
    }

    /// Lets `space` publish DAGs with missing blocks, or requires whole ones of it again.
    pub async fn set_partial_dags(
        &self,
        operator: &Agent,
        space: &Did,
        allowed: bool,
    ) -> Result<SpaceUsage> {
        let set = operator.capability("waymark/space/partial-dags").with("space", space.as_str());
        self.ask(operator, set.with("allowed", allowed)).await
    }

    /// What the space of `agent` takes. This one needs no operator.
    pub async fn usage(&self, agent: &Agent) -> Result<SpaceUsage> {
        self.ask(agent, agent.capability("space/usage")).await
    }
}
