//! The catalog in PostgreSQL, for any number of nodes. The tables are in `migrations`.

mod connect;
mod entities;
mod removal;
mod sql;
mod upkeep;
mod writes;

use std::sync::Arc;

use async_trait::async_trait;
use deadpool_postgres::{Client, Pool};
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Location, piece::Commitment};
use waymark_ipni::Publisher;
use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::{Did, TokenId};

use self::{
    removal::is_deletable,
    sql::{Record, Sql, records},
    writes::{Tx, block, commitment},
};
use crate::{
    Allocation, Catalog, Change, Epoch, Head, Holding, IndexRecord, IndexerState, ManifestRecord,
    Page, Placement, Progress, Publication, Quota, RemoteBlob, Removal, Result, Source, Standing,
    StoreError, StoredReceipt, Upload, Usage, VersionRecord, Write,
};

/// Writers queue for one lock, so they have a pool of their own and cannot starve readers.
const WRITE_CONNECTIONS: usize = 4;
const READ_CONNECTIONS: usize = 12;

/// A catalog in a PostgreSQL database of version 13 or later.
pub struct PostgresCatalog {
    id: String,
    /// Names this process in the lease.
    node: String,
    readers: Pool,
    writers: Pool,
}

impl PostgresCatalog {
    /// Connects to `url`, and creates or upgrades the tables. A later schema is refused untouched.
    pub async fn open(url: &str) -> Result<Self> {
        let (readers, writers) =
            (connect::pool(url, READ_CONNECTIONS)?, connect::pool(url, WRITE_CONNECTIONS)?);
        connect::migrate(writers.get().await?).await?;
        let (id, node) = Sql(readers.get().await?)
            .one("SELECT id, gen_random_uuid()::text FROM service", &[])
            .await?;
        Ok(Self { id, node, readers, writers })
    }

    async fn read(&self) -> Result<Sql<Client>> {
        Ok(Sql(self.readers.get().await?))
    }
}

async fn locked(client: &mut Client) -> Result<Tx<'_>> {
    let sql = Sql(client.transaction().await?);
    sql.lock().await.map(|()| sql)
}

fn holding((digest, size, cause, inserted): (Digest, u64, Cid, i64)) -> Holding {
    Holding { digest, size, cause, inserted }
}

fn upload((root, inserted, updated): (Cid, i64, i64)) -> Upload {
    Upload { root, inserted, updated }
}

fn location((blob, offset, length): (Digest, u64, u64)) -> Location {
    Location { blob, offset, length }
}

#[async_trait]
impl Catalog for PostgresCatalog {
    fn id(&self) -> &str {
        &self.id
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn lead(&self) -> Result<bool> {
        let take = "UPDATE lease SET holder = $1, until = now() + interval '5 seconds' WHERE holder = $1 OR until < now()";
        Ok(self.read().await?.run(take, &[&self.node]).await? == 1)
    }

    async fn has_content(&self) -> Result<bool> {
        self.read()
            .await?
            .one("SELECT EXISTS (SELECT FROM holdings) OR EXISTS (SELECT FROM advertisements)", &[])
            .await
    }

    async fn commit(&self, write: Write) -> Result<StoredReceipt> {
        let mut client = self.writers.get().await?;
        let sql = locked(&mut client).await?;
        if let Some(earlier) = sql.replay(&write.replay_key).await? {
            return Ok(earlier);
        }
        sql.apply_all(write.changes, write.quota).await?;
        sql.finish(&write.replay_key, write.receipt).await
    }

    async fn publish(&self, publication: Publication) -> Result<StoredReceipt> {
        let mut client = self.writers.get().await?;
        // It goes round again only if an equal index got in during the load, and then loads nothing.
        loop {
            let sql = Sql(client.transaction().await?);
            let loaded = match sql.numbered(publication.index.digest()).await? {
                Some(_) => None,
                None => Some(sql.load(&publication.index).await?),
            };
            sql.lock().await?;
            if let Some(earlier) = sql.replay(&publication.replay_key).await? {
                return Ok(earlier);
            }
            match (sql.numbered(publication.index.digest()).await?, loaded) {
                (Some((number, Record(record))), None) | (None, Some((number, record))) => {
                    return sql.publish(publication, number, record).await;
                }
                (Some(_), Some(_)) => sql.0.rollback().await?,
                (None, None) => return Err(StoreError::corrupt("an index has left the catalog")),
            }
        }
    }

    async fn remove(&self, removal: Removal) -> Result<StoredReceipt> {
        let mut client = self.writers.get().await?;
        let sql = locked(&mut client).await?;
        match sql.replay(&removal.replay_key).await? {
            Some(earlier) => Ok(earlier),
            None => sql.remove(removal).await,
        }
    }

    async fn note(&self, changes: Vec<Change>) -> Result<()> {
        let mut client = self.writers.get().await?;
        let sql = locked(&mut client).await?;
        sql.apply_all(changes, Quota::default()).await?;
        Ok(sql.0.commit().await?)
    }

    async fn adopt(&self, publisher: Arc<Publisher>, now: i64) -> Result<()> {
        let mut client = self.writers.get().await?;
        let sql = locked(&mut client).await?;
        sql.adopt(&publisher, now).await?;
        Ok(sql.0.commit().await?)
    }

    async fn begin_reclaim(&self, blob: &Digest) -> Result<bool> {
        let mut client = self.writers.get().await?;
        let sql = locked(&mut client).await?;
        let may_delete = sql.begin_reclaim(blob).await?;
        Ok(sql.0.commit().await.map(|()| may_delete)?)
    }

    async fn end_reclaim(&self, blob: &Digest) -> Result<()> {
        let mut client = self.writers.get().await?;
        let sql = locked(&mut client).await?;
        sql.end_reclaim(blob).await?;
        Ok(sql.0.commit().await?)
    }

    async fn expire(&self, allocations: i64, receipts: i64) -> Result<u64> {
        self.delete_expired(allocations, receipts).await
    }

    async fn garbage(&self, limit: usize) -> Result<Vec<Digest>> {
        self.read()
            .await?
            .all(&format!("SELECT blob FROM garbage WHERE {} LIMIT $1", is_deletable()), &[&limit])
            .await
    }

    async fn epoch(&self, blob: &Digest) -> Result<Epoch> {
        self.read().await?.epoch(blob).await
    }

    async fn sequence(&self, advertisement: Cid) -> Result<Option<u64>> {
        self.read()
            .await?
            .first("SELECT sequence FROM advertisements WHERE cid = $1", &[&advertisement])
            .await
    }

    async fn timeline(&self, page: Page<u64>) -> Result<Vec<IndexRecord>> {
        self.read()
            .await?
            .page("SELECT record FROM indexes WHERE sequence IS NOT NULL", "sequence", &[], &page)
            .await
            .map(records)
    }

    async fn indexes_of(&self, digest: &Digest, limit: usize) -> Result<Vec<IndexRecord>> {
        let query = "(SELECT record FROM indexes WHERE content = $1 ORDER BY number DESC LIMIT $2) UNION ALL SELECT record FROM indexes WHERE digest = $1";
        self.read().await?.all(query, &[digest, &limit]).await.map(records)
    }

    async fn holders(&self, blob: &Digest, limit: usize) -> Result<Vec<Did>> {
        self.read()
            .await?
            .all("SELECT space FROM holdings WHERE blob = $1 LIMIT $2", &[blob, &limit])
            .await
    }

    async fn signed_claim(&self, cid: Cid) -> Result<Option<Block>> {
        block(
            cid,
            self.read()
                .await?
                .first("SELECT bytes FROM signed_claims WHERE cid = $1", &[&cid])
                .await?,
        )
    }

    async fn indexer(&self, name: &str) -> Result<IndexerState> {
        Ok(self
            .read()
            .await?
            .record("SELECT record FROM indexers WHERE name = $1", &[&name.to_owned()])
            .await?
            .unwrap_or_default())
    }

    async fn progress(&self, name: &str, sequence: u64) -> Result<Option<Progress>> {
        self.read()
            .await?
            .record(
                "SELECT record FROM progress WHERE name = $1 AND sequence = $2",
                &[&name.to_owned(), &sequence],
            )
            .await
    }

    async fn head(&self) -> Result<Option<Head>> {
        self.read().await?.head().await
    }

    async fn chain_block(&self, cid: Cid) -> Result<Option<Block>> {
        let query = "SELECT bytes FROM advertisements WHERE cid = $1 UNION ALL SELECT bytes FROM chunks WHERE cid = $1 LIMIT 1";
        block(cid, self.read().await?.first(query, &[&cid]).await?)
    }

    async fn receipt(&self, task: Cid) -> Result<Option<StoredReceipt>> {
        self.read().await?.record("SELECT record FROM receipts WHERE task = $1", &[&task]).await
    }

    async fn replay(&self, replay_key: &Digest) -> Result<Option<StoredReceipt>> {
        self.read().await?.replay(replay_key).await
    }

    async fn revocations(&self, tokens: &[TokenId]) -> Result<Vec<(TokenId, Did)>> {
        let digests: Vec<Digest> = tokens.iter().map(|token| token.digest().clone()).collect();
        let rows: Vec<(Digest, Did)> = self
            .read()
            .await?
            .all("SELECT token, revoker FROM revocations WHERE token = ANY ($1)", &[&digests])
            .await?;
        Ok(rows
            .into_iter()
            .filter_map(|(digest, revoker)| {
                Some((tokens.iter().find(|token| *token.digest() == digest)?.clone(), revoker))
            })
            .collect())
    }

    async fn usage(&self, space: &Did) -> Result<Usage> {
        self.read().await?.usage(space).await
    }

    async fn claimed_sources(&self, space: &Did, blob: &Digest) -> Result<Vec<Source>> {
        Ok(self
            .read()
            .await?
            .record("SELECT record FROM claims WHERE space = $1 AND blob = $2", &[space, blob])
            .await?
            .unwrap_or_default())
    }

    async fn remote_blobs(&self, blob: &Digest, limit: usize) -> Result<Vec<RemoteBlob>> {
        self.read()
            .await?
            .all(
                "SELECT record FROM remotes WHERE blob = $1 ORDER BY space LIMIT $2",
                &[blob, &limit],
            )
            .await
            .map(records)
    }

    async fn remote_blob(&self, space: &Did, blob: &Digest) -> Result<Option<RemoteBlob>> {
        self.read()
            .await?
            .record("SELECT record FROM remotes WHERE space = $1 AND blob = $2", &[space, blob])
            .await
    }

    async fn is_allowed(&self, space: &Did) -> Result<bool> {
        Ok(self
            .read()
            .await?
            .first("SELECT is_allowed FROM spaces WHERE space = $1", &[space])
            .await?
            .unwrap_or(false))
    }

    async fn allocation(&self, put: Cid) -> Result<Option<Allocation>> {
        self.read().await?.record("SELECT record FROM allocations WHERE put = $1", &[&put]).await
    }

    async fn holding(&self, space: &Did, blob: &Digest) -> Result<Option<Holding>> {
        Ok(self
            .read()
            .await?
            .first(
                "SELECT blob, size, cause, inserted FROM holdings WHERE space = $1 AND blob = $2",
                &[space, blob],
            )
            .await?
            .map(holding))
    }

    async fn holdings(&self, space: &Did, page: Page<Digest>) -> Result<Vec<Holding>> {
        Ok(self
            .read()
            .await?
            .page(
                "SELECT blob, size, cause, inserted FROM holdings WHERE space = $1",
                "blob",
                &[space],
                &page,
            )
            .await?
            .into_iter()
            .map(holding)
            .collect())
    }

    async fn blob_size(&self, blob: &Digest) -> Result<Option<u64>> {
        self.read().await?.first("SELECT size FROM holdings WHERE blob = $1 LIMIT 1", &[blob]).await
    }

    async fn next_blob(&self, after: Option<Digest>) -> Result<Option<(Digest, u64)>> {
        Ok(self
            .read()
            .await?
            .page(
                "SELECT blob, size FROM holdings WHERE true",
                "blob",
                &[],
                &Page { cursor: after, ..Page::first(1) },
            )
            .await?
            .pop())
    }

    async fn places(&self, index: &Digest, blocks: Vec<Digest>) -> Result<Vec<(Digest, Location)>> {
        let query = "SELECT wanted, blob, start, length FROM indexes, unnest($2::bytea[]) AS wanted, LATERAL (SELECT blob, start, length FROM slices JOIN shards USING (number) WHERE slices.digest = wanted AND number = indexes.number AND position = shard LIMIT 1) AS place WHERE indexes.digest = $1";
        let rows: Vec<(Digest, _)> = self.read().await?.all(query, &[index, &blocks]).await?;
        Ok(rows.into_iter().map(|(block, place)| (block, location(place))).collect())
    }

    async fn shards(&self, index: &Digest, limit: usize) -> Result<Vec<Digest>> {
        let query = "SELECT blob FROM indexes JOIN shards USING (number) WHERE digest = $1 ORDER BY position LIMIT $2";
        self.read().await?.all(query, &[index, &limit]).await
    }

    async fn piece(&self, blob: &Digest) -> Result<Option<Cid>> {
        self.read().await?.first("SELECT piece FROM pieces WHERE blob = $1", &[blob]).await
    }

    async fn upload(&self, space: &Did, root: Cid) -> Result<Option<Upload>> {
        Ok(self
            .read()
            .await?
            .first(
                "SELECT root, inserted, updated FROM uploads WHERE space = $1 AND root = $2",
                &[space, &root],
            )
            .await?
            .map(upload))
    }

    async fn uploads(&self, space: &Did, page: Page<Cid>) -> Result<Vec<Upload>> {
        Ok(self
            .read()
            .await?
            .page(
                "SELECT root, inserted, updated FROM uploads WHERE space = $1",
                "root",
                &[space],
                &page,
            )
            .await?
            .into_iter()
            .map(upload)
            .collect())
    }

    async fn upload_shards(&self, space: &Did, root: Cid, page: Page<Cid>) -> Result<Vec<Cid>> {
        self.read()
            .await?
            .page(
                "SELECT shard FROM upload_shards WHERE space = $1 AND root = $2",
                "shard",
                &[space, &root],
                &page,
            )
            .await
    }

    async fn surveyed(&self) -> Result<u64> {
        self.read().await?.one("SELECT surveyed FROM service", &[]).await
    }

    async fn manifests(
        &self,
        space: Option<&Did>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>> {
        let query = "SELECT number, record FROM manifests WHERE EXISTS (SELECT FROM index_holders WHERE number = manifests.number AND space = coalesce($1, space)) AND number > $2 ORDER BY number LIMIT $3";
        let rows: Vec<(u64, Record<_>)> =
            self.read().await?.all(query, &[&space.cloned(), &after, &limit]).await?;
        Ok(rows.into_iter().map(|(number, manifests)| (number, manifests.0)).collect())
    }

    async fn datasets_of(&self, piece: Commitment, limit: usize) -> Result<Vec<Cid>> {
        let query = "SELECT DISTINCT dataset FROM dataset_pieces JOIN indexes USING (number) WHERE commitment = $1 AND sequence IS NOT NULL ORDER BY dataset LIMIT $2";
        self.read().await?.all(query, &[&commitment(piece), &limit]).await
    }

    async fn piece_blobs(&self, piece: Commitment, limit: usize) -> Result<Vec<(Digest, Cid)>> {
        self.read()
            .await?
            .all(
                "SELECT blob, piece FROM pieces WHERE commitment = $1 LIMIT $2",
                &[&commitment(piece), &limit],
            )
            .await
    }

    async fn standing(&self, pi: &Pi) -> Result<Standing> {
        self.read().await?.standing(pi).await
    }

    async fn version(&self, cid: Cid) -> Result<Option<Version>> {
        let block = block(
            cid,
            self.read().await?.first("SELECT bytes FROM versions WHERE cid = $1", &[&cid]).await?,
        )?;
        block.map(|block| Version::decode(block).map_err(StoreError::corrupt)).transpose()
    }

    async fn versions(&self, pi: &Pi, page: Page<u64>) -> Result<Vec<VersionRecord>> {
        self.read()
            .await?
            .page("SELECT record FROM versions WHERE pi = $1", "ver", &[pi], &page)
            .await
            .map(records)
    }

    async fn tips(
        &self,
        after: Option<Pi>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<VersionRecord>> {
        let query = "SELECT record FROM (SELECT pi, tip AS ver FROM entities WHERE pi > coalesce($1, '') AND tip IS NOT NULL ORDER BY pi OFFSET $2 LIMIT $3) AS tips JOIN versions USING (pi, ver) ORDER BY pi";
        self.read().await?.all(query, &[&after, &skip, &limit]).await.map(records)
    }

    async fn entity_count(&self) -> Result<u64> {
        self.read().await?.one("SELECT entities FROM service", &[]).await
    }

    async fn index(&self, space: &Did, index: &Digest) -> Result<Option<IndexRecord>> {
        self.read().await?.record("SELECT record FROM indexes JOIN index_holders USING (number) WHERE space = $1 AND digest = $2", &[space, index]).await
    }

    async fn locate(
        &self,
        block: &Digest,
        space: Option<&Did>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        let query = "SELECT record, blob, start, length FROM slices JOIN indexes USING (number) JOIN shards USING (number) WHERE slices.digest = $1 AND position = shard AND sequence IS NOT NULL AND ($2::text IS NULL OR EXISTS (SELECT FROM index_holders WHERE number = slices.number AND space = $2)) ORDER BY number LIMIT $3";
        let rows: Vec<(Record<IndexRecord>, _)> =
            self.read().await?.all(query, &[block, &space.cloned(), &limit]).await?;
        Ok(rows
            .into_iter()
            .map(|(index, place)| Placement { index: index.0, location: location(place) })
            .collect())
    }
}
