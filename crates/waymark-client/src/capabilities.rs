//! The service's capabilities as methods.

use ipld_core::{ipld, ipld::Ipld};
use reqwest::Body;
use waymark_block::{Cid, Digest, codec};
use waymark_ucan::{Did, v09::Receipt};

use crate::{Agent, Answer, Client, Error, Result, client::succeeded};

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
        let allocated = allocation(&answer)
            .ok_or_else(|| Error::protocol("no allocation came with the receipt"))?;
        let allocated = allocated.result().map_err(|error| Error::refused(error.clone()))?;
        let url = field(allocated, "address").and_then(|address| field(address, "url"));
        Ok(url.and_then(|url| String::try_from(url.clone()).ok()).map(|url| self.nearby(&url)))
    }

    /// Stores the `size` bytes of `body`, which must hash to `digest`. They are not read if the
    /// space already holds them.
    pub async fn add_blob(
        &self,
        agent: &Agent,
        digest: &Digest,
        size: u64,
        body: impl Into<Body>,
    ) -> Result<()> {
        if let Some(url) = self.allocate(agent, digest, size).await? {
            // Waymark accepts a blob when its bytes arrive, so there is nothing to conclude.
            succeeded(self.http.put(url).header("content-length", size).body(body).send().await?)
                .await?;
        }
        Ok(())
    }

    /// Stores `bytes` as a blob, and returns its digest.
    pub async fn add_bytes(&self, agent: &Agent, bytes: Vec<u8>) -> Result<Digest> {
        let digest = Digest::sha256(&bytes);
        self.add_blob(agent, &digest, bytes.len() as u64, bytes).await?;
        Ok(digest)
    }

    /// Has the stored index CAR `index` proven and advertised. Returns the advertisement's CID.
    pub async fn add_index(&self, agent: &Agent, index: &Digest) -> Result<Cid> {
        let answer = self
            .invoke(agent, agent.capability("space/index/add").with("index", car_link(index)?))
            .await?;
        let advertisement =
            field(&answer.value, "advertisement").and_then(|link| link.clone().try_into().ok());
        advertisement.ok_or_else(|| Error::protocol("the receipt names no advertisement"))
    }

    /// Lists `root` among the space's uploads.
    pub async fn add_upload(&self, agent: &Agent, root: Cid, shards: &[Digest]) -> Result<()> {
        let shards: Vec<Ipld> =
            shards.iter().map(|shard| car_link(shard).map(Ipld::from)).collect::<Result<_>>()?;
        self.invoke(agent, agent.capability("upload/add").with("root", root).with("shards", shards))
            .await
            .map(drop)
    }

    /// Admits `space`, or stops admitting it. `operator` must act on the service's own DID.
    pub async fn set_allowed(&self, operator: &Agent, space: &Did, allowed: bool) -> Result<()> {
        let ability = if allowed { "waymark/space/allow" } else { "waymark/space/disallow" };
        self.invoke(operator, operator.capability(ability).with("space", space.as_str()))
            .await
            .map(drop)
    }
}

pub(crate) fn car_link(digest: &Digest) -> Result<Cid> {
    digest.to_cid(codec::CAR).map_err(Error::protocol)
}

/// The receipt of the `blob/allocate` task among the answer's effects.
fn allocation(answer: &Answer) -> Option<Receipt> {
    let tasks = answer.receipt.forks().iter().filter_map(|fork| answer.bundle.token(fork).ok());
    let mut concluded = tasks.filter_map(|task| {
        let receipt = task.content().capabilities.first()?.arguments.get("receipt")?;
        Receipt::from_bundle(&receipt.clone().try_into().ok()?, &answer.bundle).ok()
    });
    concluded.find(|receipt| {
        let task = answer.bundle.token(&receipt.task());
        task.is_ok_and(|task| {
            task.content()
                .capabilities
                .iter()
                .any(|capability| capability.ability == "blob/allocate")
        })
    })
}

fn field<'a>(map: &'a Ipld, name: &str) -> Option<&'a Ipld> {
    map.get(name).ok()?
}
