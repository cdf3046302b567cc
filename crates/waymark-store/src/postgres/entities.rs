//! What entities' reads and writes do to the tables.

use deadpool_postgres::GenericClient;
use waymark_block::Cid;
use waymark_manifest::entity::{History, Pi, Version};
use waymark_ucan::Did;

use super::{
    sql::{Record, Sql},
    writes::Tx,
};
use crate::{Conflict, Result, Standing, StoreError, VersionRecord};

impl<C: GenericClient> Sql<C> {
    pub(super) async fn standing(&self, pi: &Pi) -> Result<Standing> {
        let query = "SELECT owner, record FROM entities LEFT JOIN versions ON (versions.pi, ver) = (entities.pi, tip) WHERE entities.pi = $1";
        let row: Option<(Did, Option<Record<VersionRecord>>)> = self.first(query, &[pi]).await?;
        Ok(row
            .map(|(owner, tip)| Standing { owner: Some(owner), tip: tip.map(|tip| tip.0) })
            .unwrap_or_default())
    }
}

impl Tx<'_> {
    /// Appends the versions that are new, which came in the index `number`. Returns how many there were.
    pub(super) async fn advance(
        &self,
        space: &Did,
        history: &History,
        number: u64,
    ) -> Result<usize> {
        let (newest, pi) = (history.newest().manifest(), &history.newest().manifest().pi);
        let cids: Vec<Cid> = history.versions().map(|version| version.cid()).collect();
        let known: u64 = self
            .one("SELECT coalesce(max(ver), 0) FROM versions WHERE cid = ANY ($1)", &[&cids])
            .await?;
        let (new, standing) = (
            history
                .versions()
                .take_while(|version| version.manifest().ver > known)
                .collect::<Vec<_>>(),
            self.standing(pi).await?,
        );
        if let Some(oldest) = new.last() {
            standing.admits(space, oldest.manifest())?;
            self.run(
                "INSERT INTO entities VALUES ($1, $2, $3) ON CONFLICT (pi) DO UPDATE SET tip = $3",
                &[pi, space, &newest.ver],
            )
            .await?;
            self.relink(pi, newest.children().to_vec()).await?;
            for version in &new {
                self.save_version(version).await?;
            }
            if standing.tip.is_none() {
                self.run("UPDATE service SET entities = entities + 1", &[]).await?;
            }
        }
        if standing.owner.is_none_or(|owner| owner == *space) {
            self.run(
                "UPDATE index_holders SET pi = $3 WHERE number = $1 AND space = $2",
                &[&number, space, pi],
            )
            .await?;
        }
        Ok(new.len())
    }

    pub(super) async fn save_version(&self, version: &Version) -> Result<()> {
        let (listed, bytes) = (VersionRecord::from(version), version.block().bytes());
        self.run(
            "INSERT INTO versions VALUES ($1, $2, $3, $4, $5)",
            &[&listed.pi, &listed.ver, &listed.cid, &Record(&listed), bytes],
        )
        .await
        .map(drop)
    }

    /// Deletes an entity's history, and returns the indexes that it no longer pins.
    pub(super) async fn forget(&self, space: &Did, pi: &Pi) -> Result<Vec<u64>> {
        self.standing(pi).await?.yields_to(space, pi)?;
        self.relink(pi, Vec::new()).await?;
        self.run("DELETE FROM versions WHERE pi = $1", &[pi]).await?;
        self.run("WITH emptied AS (UPDATE entities SET tip = NULL WHERE pi = $1) UPDATE service SET entities = entities - 1", &[pi]).await?;
        self.all("UPDATE index_holders SET pi = NULL WHERE pi = $1 RETURNING number", &[pi]).await
    }

    /// Makes `children` those of `pi`, unless one of them is above it.
    async fn relink(&self, pi: &Pi, children: Vec<Pi>) -> Result<()> {
        self.run(
            "DELETE FROM children WHERE parent = $1 AND child NOT IN (SELECT unnest($2::text[]))",
            &[pi, &children],
        )
        .await?;
        if self
            .run(
                "INSERT INTO children SELECT $1, unnest($2::text[]) ON CONFLICT DO NOTHING",
                &[pi, &children],
            )
            .await?
            == 0
        {
            return Ok(());
        }
        let ancestors = "WITH RECURSIVE above (pi) AS (SELECT parent FROM children WHERE child = $1 UNION SELECT parent FROM children JOIN above ON child = above.pi AND child <> $1) SELECT pi FROM above JOIN children ON (parent, child) = ($1, pi) LIMIT 1";
        self.first(ancestors, &[pi])
            .await?
            .map_or(Ok(()), |child| Err(StoreError::entity(pi, Conflict::Cycle(child))))
    }
}
