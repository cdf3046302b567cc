//! Entities: read through their REST routes, and written as any other content.

mod transfer;

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
pub use transfer::Transferred;
use waymark_block::{Block, Cid, Digest, Link, codec};
use waymark_dag::{IndexBuilder, Slice, read};
use waymark_manifest::entity::{Edit, Pi, Relink, Version};

use crate::{Agent, Client, Error, Removed, Result, agent::random};

/// An entity and its newest version.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tip {
    /// The entity.
    pub pi: Pi,
    /// The CID of its newest manifest.
    pub tip: String,
    /// That version's number.
    pub ver: u64,
    /// That version's note.
    pub note: Option<String>,
    /// The entity's type, if the service says.
    #[serde(rename = "type")]
    pub entity_type: Option<String>,
    /// The entity's label.
    pub label: Option<String>,
}

/// One line of an entity's history.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VersionSummary {
    /// Its number.
    pub ver: u64,
    /// The CID of its manifest.
    pub cid: String,
    /// When it was made.
    pub ts: String,
    /// What changed.
    pub note: Option<String>,
}

impl Client {
    /// Version `number` of `pi`, or else its newest, checked against its CID.
    pub async fn entity(&self, pi: &Pi, number: Option<u64>) -> Result<Version> {
        #[derive(Deserialize)]
        struct Shown {
            manifest_cid: String,
        }
        let selector = number.map(|number| format!("/versions/ver:{number}")).unwrap_or_default();
        let shown: Shown = self
            .read(&format!("/entities/{pi}{selector}"))
            .await?
            .ok_or_else(|| unknown(pi, number))?;
        self.version(shown.manifest_cid.parse().map_err(Error::protocol)?).await
    }

    /// Every entity on the service, in the order of their PIs.
    pub async fn entities(&self) -> Result<Vec<Tip>> {
        self.pages("/entities?include_metadata=true&")
            .await?
            .ok_or_else(|| Error::protocol("it lists no entities"))
    }

    /// Every version of `pi`, newest first.
    pub async fn entity_history(&self, pi: &Pi) -> Result<Vec<VersionSummary>> {
        self.pages(&format!("/entities/{pi}/versions?")).await?.ok_or_else(|| unknown(pi, None))
    }

    /// Makes version 1, under a new PI unless one is given. Any parent gains it in the same commit.
    pub async fn create_entity(
        &self,
        agent: &Agent,
        pi: Option<Pi>,
        edit: Edit,
    ) -> Result<Version> {
        let random = random(10)?;
        let pi = pi.unwrap_or_else(|| {
            Pi::new(milliseconds() as u64, std::array::from_fn(|at| random[at]))
        });
        let relink = Relink::of_first(&edit);
        let version = Version::first(pi, edit, milliseconds())?;
        self.add_versions(agent, &version, &[], &relink).await.map(|()| version)
    }

    /// Makes the version after `tip`. It is refused as `StaleTip` if that is the tip no longer.
    /// Children of the later schema that it adds or drops get versions that agree with it.
    pub async fn update_entity(
        &self,
        agent: &Agent,
        tip: &Version,
        mut edit: Edit,
    ) -> Result<Version> {
        if edit.created_at.is_none() && tip.needs_created_at(&edit) {
            let first = self.entity(&tip.manifest().pi, Some(1)).await?;
            edit.created_at = Some(first.manifest().ts.clone());
        }
        let relink = Relink::of_next(&edit);
        let version = tip.next(edit, milliseconds())?;
        self.add_versions(agent, &version, &[], &relink).await.map(|()| version)
    }

    /// Drops an entity's whole history. Its components stay.
    pub async fn remove_entity(&self, agent: &Agent, pi: &Pi) -> Result<Removed> {
        self.ask(agent, agent.capability("space/entity/remove").with("pi", pi.as_str())).await
    }

    /// Publishes `newest` and versions before it, as one blob and one index.
    async fn add_versions(
        &self,
        agent: &Agent,
        newest: &Version,
        earlier: &[Version],
        relink: &Relink,
    ) -> Result<()> {
        let mut bytes = Vec::new();
        let mut slices = Vec::new();
        let mut index = IndexBuilder::default();
        for block in earlier.iter().chain([newest]).map(Version::block) {
            slices.push(Slice {
                digest: Digest::of(block.cid()),
                offset: bytes.len() as u64,
                length: block.bytes().len() as u64,
            });
            bytes.extend_from_slice(block.bytes());
        }
        index.add(self.add_bytes(agent, bytes).await?, slices);
        let index = self.add_bytes(agent, index.encode(newest.cid())?).await?;
        let mut add = agent
            .capability("space/index/add")
            .with("index", index.to_cid(codec::CAR).map_err(Error::protocol)?);
        if !relink.is_empty() {
            add = add.with("relink", relink.to_argument());
        }
        self.invoke(agent, add).await?;
        Ok(())
    }

    async fn version(&self, cid: Cid) -> Result<Version> {
        let bytes = read::fetch(self, &Link::from(&cid)).await?;
        Ok(Version::decode(Block::checked(cid, bytes).map_err(Error::protocol)?)?)
    }

    async fn pages<T: serde::de::DeserializeOwned>(&self, path: &str) -> Result<Option<Vec<T>>> {
        #[derive(Deserialize)]
        struct Page<T> {
            #[serde(alias = "entities")]
            items: Vec<T>,
            next_cursor: Option<String>,
        }
        let mut all = Vec::new();
        let mut next = Some(String::new());
        while let Some(cursor) = next {
            let cursor: String = url::form_urlencoded::byte_serialize(cursor.as_bytes()).collect();
            let Some(page): Option<Page<T>> =
                self.read(&format!("{path}limit=1000&cursor={cursor}")).await?
            else {
                return Ok(None);
            };
            next = if page.items.is_empty() { None } else { page.next_cursor };
            all.extend(page.items);
        }
        Ok(Some(all))
    }
}

fn unknown(pi: &Pi, number: Option<u64>) -> Error {
    Error::NotFound(format!(
        "this service has no {} {pi}",
        number.map_or("entity".to_owned(), |number| format!("version {number} of"))
    ))
}

fn milliseconds() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64
}
