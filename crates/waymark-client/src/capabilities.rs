//! The service's capabilities as methods.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use ipld_core::{ipld, ipld::Ipld};
use reqwest::Body;
use serde::{Deserialize, de::DeserializeOwned};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_ucan::{Capability, Dialect, Did, v1};

use crate::{
    Agent, Client, Error, Proof, Result, Terms,
    agent::now,
    transport::{retried, succeeded},
};

/// What a space gave up.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Removed {
    /// Its indexes of the content. Each stays advertised while another space holds it.
    pub indexes: Vec<Cid>,
    /// The bytes of its blobs.
    pub size: u64,
    /// What it goes on holding, because its other content needs it.
    #[serde(default)]
    pub kept: Kept,
    /// Is there if the root lay in a rootless index. It has up to 16 such indexes that stay.
    #[serde(default)]
    pub spared: Option<Vec<Spared>>,
}

/// A rootless index that has blocks of removed content, and is still served.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Spared {
    /// The index. Removing this CID withdraws it.
    pub index: Cid,
    /// `OtherBlocks`, `Needed` or `Unknown`.
    pub reason: String,
    /// The same for people, with the cure.
    pub message: String,
}

/// What stays in a space after its removal, until the last content that needs it goes.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Kept {
    /// Blobs that other content has too.
    pub blobs: Vec<Digest>,
    /// Indexes from which other content borrows blocks. They are still served and advertised.
    pub indexes: Vec<Cid>,
    /// The roots of up to 16 of those that need them.
    pub needed_by: Vec<Cid>,
}

/// Which indexes to advertise again.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Selection {
    /// Those that some indexer has read and does not have, and the removals that one has not applied.
    Unconfirmed,
    /// Those that list this root, index or block. If all of them are removed, their removals.
    Content(Cid),
    /// Every one in force.
    All,
}

impl Client {
    /// Asks for room for a blob. Returns the URL to PUT it to, or `None` if the space holds it.
    pub async fn allocate(
        &self,
        agent: &Agent,
        digest: &Digest,
        size: u64,
    ) -> Result<Option<String>> {
        let blob = ipld!({"digest": Ipld::from(digest.as_bytes()), "size": size});
        let answer =
            self.invoke(agent, agent.capability("space/blob/add").with("blob", blob)).await?;
        let url = field(&answer.value, "address").and_then(|address| field(address, "url"));
        Ok(url.and_then(|url| String::try_from(url.clone()).ok()).map(|url| self.nearby(&url)))
    }

    /// Stores the `size` bytes of `body`, which must hash to `digest`. They are not read if the
    /// space already holds them. Returns whether they were sent.
    pub async fn add_blob(
        &self,
        agent: &Agent,
        digest: &Digest,
        size: u64,
        body: impl Into<Body>,
    ) -> Result<bool> {
        let Some(url) = self.allocate(agent, digest, size).await? else { return Ok(false) };
        // Waymark accepts a blob when its bytes arrive, so there is nothing to conclude.
        self.transport.put(&url, size, body.into()).await?;
        Ok(true)
    }

    /// As [`Client::add_blob`], and again after a failure that may pass, with a fresh `body`.
    pub(crate) async fn add_blob_with_retries(
        &self,
        agent: &Agent,
        digest: &Digest,
        size: u64,
        body: impl Fn() -> Body,
    ) -> Result<bool> {
        let Some(url) = self.allocate(agent, digest, size).await? else { return Ok(false) };
        retried(|| self.transport.put(&url, size, body())).await?;
        Ok(true)
    }

    /// Stores `bytes` as a blob, and returns its digest.
    pub async fn add_bytes(&self, agent: &Agent, bytes: Vec<u8>) -> Result<Digest> {
        let digest = Digest::sha256(&bytes);
        let bytes = Bytes::from(bytes);
        let body = || bytes.clone().into();
        self.add_blob_with_retries(agent, &digest, bytes.len() as u64, body).await?;
        Ok(digest)
    }

    /// Has the stored index CAR `index` proven and advertised. Returns the advertisement's CID, or
    /// the default CID if the service rations advertisements and the index waits for a pack.
    pub async fn add_index(&self, agent: &Agent, index: &Digest) -> Result<Cid> {
        self.add_index_with(agent, index, Vec::new()).await
    }

    /// As [`Client::add_index`], with the blocks of location claims and their proofs.
    pub(crate) async fn add_index_with(
        &self,
        agent: &Agent,
        index: &Digest,
        claims: Vec<Block>,
    ) -> Result<Cid> {
        let answer = self
            .invoke_with(
                agent,
                agent.capability("space/index/add").with("index", car_link(index)?),
                &claims,
            )
            .await?;
        match (field(&answer.value, "advertisement"), field(&answer.value, "slices")) {
            (Some(Ipld::Link(advertisement)), _) => Ok(*advertisement),
            (None, Some(_)) => Ok(Cid::default()),
            _ => Err(Error::protocol("the receipt names no advertisement")),
        }
    }

    /// Lists `root` among the space's uploads.
    pub async fn add_upload(&self, agent: &Agent, root: Cid, shards: &[Digest]) -> Result<()> {
        let shards: Vec<Ipld> =
            shards.iter().map(|shard| car_link(shard).map(Ipld::from)).collect::<Result<_>>()?;
        self.invoke(
            agent,
            agent.capability("upload/add").with("root", root).with("shards", shards),
        )
        .await?;
        Ok(())
    }

    pub(crate) async fn list_all<T: DeserializeOwned>(
        &self,
        agent: &Agent,
        list: Capability,
    ) -> Result<Vec<T>> {
        self.list_pages(agent, list, |_| Ok(())).await
    }

    /// As [`Client::list_all`], and shows each page to `inspect`, for what it has beside its results.
    pub(crate) async fn list_pages<T: DeserializeOwned>(
        &self,
        agent: &Agent,
        list: Capability,
        mut inspect: impl FnMut(&Ipld) -> Result<()>,
    ) -> Result<Vec<T>> {
        #[derive(Deserialize)]
        struct Page<T> {
            results: Vec<T>,
            cursor: Option<String>,
        }
        let first = list.with("size", 1000);
        let mut all = Vec::new();
        let mut next = Some(first.clone());
        while let Some(capability) = next {
            let page = self.invoke(agent, capability).await?.value;
            inspect(&page)?;
            let page: Page<T> = ipld_core::serde::from_ipld(page).map_err(Error::protocol)?;
            next = match page.cursor {
                Some(cursor) if !page.results.is_empty() => {
                    Some(first.clone().with("cursor", cursor))
                }
                _ => None,
            };
            all.extend(page.results);
        }
        Ok(all)
    }

    /// Gives up the upload of `root`, its indexes, and the blobs that the space needs for nothing else.
    pub async fn remove(&self, agent: &Agent, root: Cid) -> Result<Removed> {
        self.ask(agent, agent.capability("space/content/remove").with("root", root)).await
    }

    /// As [`Client::remove`], and keeps nothing. The space's other content that needs any of the
    /// blobs is withdrawn too.
    pub async fn remove_by_force(&self, agent: &Agent, root: Cid) -> Result<Removed> {
        let remove = agent.capability("space/content/remove").with("root", root);
        self.ask(agent, remove.with("force", true)).await
    }

    /// Gives up every blob that none of the space's indexes or uploads needs, such as those of a
    /// publication that was cut short. Returns how many there were, and their bytes.
    pub async fn remove_unused(&self, agent: &Agent) -> Result<(usize, u64)> {
        let mut sizes = Vec::new();
        for (blob, _) in self.blobs(agent).await? {
            sizes.push(self.remove_if_unused(agent, &blob).await?.size);
        }
        sizes.retain(|size| *size > 0);
        Ok((sizes.len(), sizes.iter().sum()))
    }

    /// Every blob that the space holds, with its size.
    pub(crate) async fn blobs(&self, agent: &Agent) -> Result<Vec<(Digest, u64)>> {
        #[derive(Deserialize)]
        struct Listed {
            blob: Blob,
        }
        #[derive(Deserialize)]
        struct Blob {
            digest: Digest,
            size: u64,
        }
        let held: Vec<Listed> = self.list_all(agent, agent.capability("space/blob/list")).await?;
        Ok(held.into_iter().map(|Listed { blob }| (blob.digest, blob.size)).collect())
    }

    pub(crate) async fn remove_if_unused(&self, agent: &Agent, blob: &Digest) -> Result<Removed> {
        let remove = agent.capability("space/blob/remove").with("digest", blob.as_bytes());
        self.ask(agent, remove.with("ifUnused", true)).await
    }

    /// Puts indexes on the chain again, and says how many. `operator` must act on the service's own DID.
    pub async fn advertise_again(&self, operator: &Agent, selection: Selection) -> Result<u64> {
        #[derive(Deserialize)]
        struct Batch {
            advertised: u64,
            next: Option<BTreeMap<String, u64>>,
        }
        let first = operator.capability("waymark/index/advertise");
        let first = match selection {
            Selection::Unconfirmed => first,
            Selection::Content(cid) => first.with("content", cid),
            Selection::All => first.with("all", true),
        };
        let mut count = 0;
        let mut next = Some(first.clone());
        while let Some(capability) = next {
            let batch: Batch = self.ask(operator, capability).await?;
            count += batch.advertised;
            next = batch.next.map(|place| {
                place
                    .into_iter()
                    .fold(first.clone(), |capability, (name, value)| capability.with(&name, value))
            });
        }
        Ok(count)
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        agent: &Agent,
        capability: Capability,
    ) -> Result<T> {
        ipld_core::serde::from_ipld(self.invoke(agent, capability).await?.value)
            .map_err(Error::protocol)
    }

    /// Revokes the delegations of `proof`, in its own dialect. `revoker` must be an issuer in their chain.
    pub async fn revoke(&self, revoker: &Agent, proof: &Proof) -> Result<()> {
        let revoker = revoker.clone().speaking(proof.dialect());
        let blocks: Vec<Block> = proof.blocks().into_iter().cloned().collect();
        for (cid, _) in proof.delegations() {
            let name = if proof.dialect() == Dialect::V1 { "revoke" } else { "ucan" };
            let mut capability = Capability::new("ucan/revoke", revoker.did()).with(name, cid);
            if let Some(path) = path_to(proof, &cid) {
                capability = capability.with("path", path);
            }
            self.invoke_with(&revoker, capability, &blocks).await?;
        }
        Ok(())
    }

    /// The bytes of a backup of the whole store. `operator` must act on the service's own key.
    pub async fn back_up(
        &self,
        operator: &Agent,
    ) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        Ok(self
            .get_as(operator, "waymark/store/backup", "/backup")
            .await?
            .bytes_stream()
            .err_into())
    }

    /// Has the service check its whole store, and returns what `waymark check --json` prints of it.
    /// `operator` must act on the service's own key.
    pub async fn check(&self, operator: &Agent) -> Result<serde_json::Value> {
        let answer = self.get_as(operator, "waymark/store/check", "/check").await?;
        let audit: serde_json::Value = answer.json().await?;
        match audit["error"].as_str() {
            Some(error) => Err(Error::Protocol(format!("the check did not finish: {error}"))),
            None if audit["problems"].is_array() => Ok(audit),
            None => Err(Error::protocol("its check has no list of problems")),
        }
    }

    async fn get_as(
        &self,
        operator: &Agent,
        ability: &str,
        path: &str,
    ) -> Result<reqwest::Response> {
        let abilities = vec![ability.to_owned()];
        let token = operator.bridge_token(&Terms {
            abilities,
            expires: Some(now() + 600),
            space_name: None,
        })?;
        let request = self.transport.prompt.get(self.url(path)).bearer_auth(token.bearer());
        succeeded(request.send().await?).await
    }

    /// Admits `space`, or stops admitting it. `operator` must act on the service's own DID.
    pub async fn set_allowed(&self, operator: &Agent, space: &Did, allowed: bool) -> Result<()> {
        let ability = if allowed { "waymark/space/allow" } else { "waymark/space/disallow" };
        self.invoke(operator, operator.capability(ability).with("space", space.as_str())).await?;
        Ok(())
    }
}

pub(crate) fn car_link(digest: &Digest) -> Result<Cid> {
    digest.to_cid(codec::CAR).map_err(Error::protocol)
}

/// The 1.0 delegations that lead from the space to `target`.
fn path_to(proof: &Proof, target: &Cid) -> Option<Vec<Ipld>> {
    let Proof::V1(tokens) = proof else { return None };
    let target = tokens.iter().find(|token| token.block().cid() == target)?;
    let chain = v1::find_chain(
        tokens,
        &proof.space()?,
        &target.issuer,
        target.command.as_ability(),
        now(),
    )?;
    Some(chain.iter().map(|link| link.block().cid().into()).collect())
}

pub(crate) fn field<'a>(map: &'a Ipld, name: &str) -> Option<&'a Ipld> {
    map.get(name).ok()?
}
