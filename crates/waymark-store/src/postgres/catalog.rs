//! The catalog's methods: each write goes to its rule, and each read is one query.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use tokio::time::timeout;
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Location, piece::Commitment};
use waymark_ipni::Publisher;
use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::{Did, TokenId};

use super::{
    PostgresCatalog,
    foresight::foresee,
    load::load,
    statement::Statement,
    stored::{BACKUP_LOCK, IS_CLAIMED},
    transaction::Transaction,
    writer::{Hint, MAX_IDLE_UNDER_LOCK},
};
use crate::{
    Allocation, Briefing, Catalog, Change, Epoch, GiveUp, Head, Holding, IndexRecord, IndexerState,
    Inquiry, ManifestRecord, PackRecord, Page, Placement, Progress, Publication, Ration,
    RemoteBlob, Result, Source, Standing, StoreError, StoredReceipt, Upload, Usage, VersionRecord,
    Withdrawal, Write,
    chores::restock,
    rules::{self, Expired, MAX_INLINE_SLICES, Prepared, tables::Entity},
};

/// Of a row of `indexes` and one of `index_holders`.
const IS_LENT: &str = "EXISTS (
    SELECT FROM tenures
    WHERE (space, digest, tenure) = (index_holders.space, indexes.digest, 'lent')
)";

#[async_trait]
impl Catalog for PostgresCatalog {
    fn id(&self) -> &str {
        &self.id
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn lead(&self) -> Result<bool> {
        let take = "
            UPDATE lease SET holder = $1, until = now() + interval '5 seconds'
            WHERE holder = $1 OR until < now()
            RETURNING true";
        let transaction = Transaction::begin(&self.readers, MAX_IDLE_UNDER_LOCK).await?;
        let answers = transaction.commit(vec![Statement::new(take, &self.node)]).await?;
        Ok(answers.iter().any(|answer| !answer.0.is_empty()))
    }

    async fn check_ready(&self) -> Result<()> {
        let query = "SELECT current_setting('transaction_read_only')::boolean FROM service";
        let ask = async {
            let connection = self.readers.connect().await?;
            let is_read_only = connection.read(Statement::new(query, ())).await?.one()?;
            if is_read_only { Err(connection.read_only()) } else { Ok(()) }
        };
        // A balancer needs its answer before a hang could be told from a slow query.
        let late = || Err(StoreError::unavailable("PostgreSQL: no answer in five seconds"));
        timeout(Duration::from_secs(5), ask).await.unwrap_or_else(|_| late())
    }

    async fn has_content(&self) -> Result<bool> {
        let query = "SELECT EXISTS (SELECT FROM holdings) OR EXISTS (SELECT FROM advertisements)";
        self.read(query, ()).await?.one()
    }

    async fn commit(&self, write: Write) -> Result<StoredReceipt> {
        let wanted = foresee(&self.readers, |ahead| {
            ahead.task(&write.replay_key);
            ahead.changes(&write.changes)
        })
        .await?;
        let hint = Hint { wanted, ..Hint::default() };
        self.committer.run(hint, |rows| rules::commit(rows, write)).await
    }

    async fn publish(&self, publication: Publication) -> Result<StoredReceipt> {
        let Publication { replay_key, changes, space, index, history, .. } = &publication;
        let wanted = foresee(&self.readers, |ahead| {
            ahead.task(replay_key);
            ahead.changes(changes)?;
            ahead.index(space, index);
            match history {
                Some(history) => ahead.history(history),
                None => Ok(()),
            }
        })
        .await?;
        let is_small = index.slices().len() <= MAX_INLINE_SLICES;
        let (prepared, load) = if is_small {
            (Prepared::inline(index)?, None)
        } else {
            restock(self, index, publication.now).await?;
            load(&self.loaders, index).await?
        };
        let relatives = changes.iter().filter(|change| matches!(change, Change::Publish(_)));
        let hint = Hint { wanted, numbers: usize::from(is_small) + relatives.count(), load };
        self.committer.run(hint, |rows| rules::publish(rows, publication, prepared)).await
    }

    async fn give_up(&self, removal: GiveUp) -> Result<StoredReceipt> {
        let GiveUp { replay_key, space, target, .. } = &removal;
        let wanted = foresee(&self.readers, |ahead| {
            ahead.task(replay_key);
            ahead.removal(space, target)
        })
        .await?;
        let hint = Hint { wanted, ..Hint::default() };
        self.committer.run(hint, |rows| rules::remove(rows, removal)).await
    }

    async fn is_only_kept(&self, space: &Did, blob: &Digest) -> Result<bool> {
        let query = "SELECT is_removed FROM blob_marks WHERE space = $1 AND blob = $2";
        Ok(self.read(query, (space, blob)).await?.first()?.unwrap_or(false))
    }

    async fn note(&self, changes: Vec<Change>) -> Result<()> {
        let wanted = foresee(&self.readers, |ahead| ahead.changes(&changes)).await?;
        let hint = Hint { wanted, ..Hint::default() };
        self.committer.run(hint, |rows| rules::note(rows, changes)).await
    }

    async fn adopt(&self, publisher: Arc<Publisher>, now: i64) -> Result<()> {
        let hint = Hint::of(|ahead| ahead.adoption());
        self.committer.run(hint, move |rows| rules::adopt(rows, &publisher, now)).await
    }

    async fn begin_reclaim(&self, blob: &Digest) -> Result<bool> {
        let hint = Hint::of(|ahead| ahead.start_of_reclaim(blob));
        let blob = blob.clone();
        self.committer.run(hint, |rows| rules::begin_reclaim(rows, blob)).await
    }

    async fn end_reclaim(&self, blob: &Digest) -> Result<()> {
        let hint = Hint::of(|ahead| ahead.end_of_reclaim(blob));
        let blob = blob.clone();
        self.committer.run(hint, |rows| rules::end_reclaim(rows, blob)).await
    }

    async fn expire(&self, allocations: i64, receipts: i64) -> Result<u64> {
        // A receipt's replay keys go with it.
        let query = "SELECT task FROM receipts WHERE expires < $1 LIMIT $2";
        let deleted = self.sweep(query, Expired::Receipts, receipts).await?;
        let query = "SELECT put FROM allocations WHERE expires < $1 LIMIT $2";
        Ok(deleted + self.sweep(query, Expired::Allocations, allocations).await?)
    }

    async fn garbage(&self, limit: usize) -> Result<Vec<Digest>> {
        let query = format!(
            "SELECT blob FROM garbage
             WHERE NOT {IS_CLAIMED} AND pg_try_advisory_xact_lock({BACKUP_LOCK})
             LIMIT $1"
        );
        self.read(query, limit).await?.all()
    }

    async fn backlog(&self, after: Option<Digest>, limit: usize) -> Result<Vec<Digest>> {
        let query = "SELECT blob FROM garbage WHERE blob > coalesce($1, '') ORDER BY blob LIMIT $2";
        self.read(query, (after, limit)).await?.all()
    }

    async fn backlog_size(&self) -> Result<u64> {
        Ok(self.read("SELECT count(*) FROM garbage", ()).await?.first()?.unwrap_or_default())
    }

    async fn is_garbage(&self, blob: &Digest) -> Result<bool> {
        let query = "SELECT blob FROM garbage WHERE blob = $1";
        Ok(self.read(query, blob).await?.first::<Digest>()?.is_some())
    }

    async fn epoch(&self, blob: &Digest) -> Result<Epoch> {
        let query = "SELECT epoch FROM epochs WHERE blob = $1";
        Ok(self.read(query, blob).await?.first()?.unwrap_or_default())
    }

    async fn sequence(&self, advertisement: Cid) -> Result<Option<u64>> {
        self.read("SELECT sequence FROM advertisements WHERE cid = $1", advertisement)
            .await?
            .first()
    }

    async fn timeline(&self, page: Page<u64>) -> Result<Vec<IndexRecord>> {
        // The places of a page's worth of indexes, and then all that are at those places.
        let query = "SELECT sequence FROM indexes WHERE sequence > 0";
        let mut places = Statement::page(query, "sequence", (), &page);
        let order = if page.backwards { "DESC" } else { "ASC" };
        places.sql = format!(
            "SELECT record FROM indexes WHERE sequence = ANY (array({})) ORDER BY sequence {order}, number",
            places.sql
        )
        .into();
        self.readers.read(places).await?.all()
    }

    async fn advertised(&self, page: Page<u64>) -> Result<Vec<IndexRecord>> {
        // Steps from one place to the next, so as not to pass over every index of a pack.
        let (beyond, order, edge) =
            if page.backwards { ('<', "DESC", u64::MAX) } else { ('>', "ASC", 0) };
        let query = format!(
            "WITH RECURSIVE places (place, step) AS (
                 SELECT $1, 0
                 UNION ALL SELECT (
                     SELECT sequence FROM indexes WHERE sequence > 0 AND sequence {beyond} place
                     ORDER BY sequence {order} LIMIT 1
                 ), step + 1
                 FROM places WHERE place IS NOT NULL AND step < $2
             )
             SELECT (SELECT record FROM indexes WHERE sequence = place ORDER BY number LIMIT 1)
             FROM places WHERE step > 0 AND place IS NOT NULL
             ORDER BY step"
        );
        self.read(query, (page.cursor.unwrap_or(edge), page.limit)).await?.all()
    }

    async fn ration(&self) -> Result<Ration> {
        let found: Option<Ration> = self.read("SELECT ration FROM service", ()).await?.one()?;
        Ok(found.unwrap_or_default())
    }

    async fn pack(&self, sequence: u64) -> Result<Option<PackRecord>> {
        self.read("SELECT record FROM packs WHERE sequence = $1", sequence).await?.first()
    }

    async fn withdrawals(&self, page: Page<u64>) -> Result<Vec<Withdrawal>> {
        let query = "SELECT record FROM withdrawals WHERE true";
        self.readers.read(Statement::page(query, "sequence", (), &page)).await?.all()
    }

    async fn memo(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let answer = self.read("SELECT bytes FROM memos WHERE name = $1", name.to_owned()).await?;
        Ok(answer.first::<Bytes>()?.map(Vec::from))
    }

    async fn indexes_of(&self, digest: &Digest, limit: usize) -> Result<Vec<IndexRecord>> {
        let query = "
            (SELECT record FROM indexes WHERE content = $1 ORDER BY number DESC LIMIT $2)
            UNION ALL SELECT record FROM indexes WHERE digest = $1";
        self.read(query, (digest, limit)).await?.all()
    }

    async fn holders(&self, blob: &Digest, limit: usize) -> Result<Vec<Did>> {
        self.read("SELECT space FROM holdings WHERE blob = $1 LIMIT $2", (blob, limit)).await?.all()
    }

    async fn signed_claim(&self, cid: Cid) -> Result<Option<Block>> {
        self.read("SELECT cid, bytes FROM signed_claims WHERE cid = $1", cid).await?.first()
    }

    async fn indexer(&self, name: &str) -> Result<IndexerState> {
        let query = "SELECT record FROM indexers WHERE name = $1";
        Ok(self.read(query, name.to_owned()).await?.first()?.unwrap_or_default())
    }

    async fn progress(&self, name: &str, sequence: u64) -> Result<Option<Progress>> {
        let query = "SELECT record FROM progress WHERE name = $1 AND sequence = $2";
        self.read(query, (name.to_owned(), sequence)).await?.first()
    }

    async fn head(&self) -> Result<Option<Head>> {
        self.read("SELECT head FROM service", ()).await?.one()
    }

    async fn chain_block(&self, cid: Cid) -> Result<Option<Block>> {
        let query = "
            SELECT cid, bytes FROM advertisements WHERE cid = $1
            UNION ALL SELECT cid, bytes FROM chunks WHERE cid = $1
            LIMIT 1";
        self.read(query, cid).await?.first()
    }

    async fn brief(&self, inquiry: Inquiry) -> Result<Briefing> {
        let query = format!(
            "
            SELECT tokens, revokers,
                (SELECT record FROM replays JOIN receipts USING (task) WHERE key = $2),
                EXISTS (SELECT FROM spaces WHERE space = $1 AND is_allowed),
                (SELECT record FROM indexes JOIN index_holders USING (number)
                 WHERE space = $1 AND digest = $4 AND NOT {IS_LENT}),
                blob, size, cause, inserted
            FROM (
                SELECT array_agg(token) AS tokens, array_agg(revoker) AS revokers
                FROM revocations WHERE token = ANY ($3)
            ) AS revoked
            LEFT JOIN holdings ON space = $1 AND blob = $4"
        );
        let Inquiry { space, replay_key, tokens, index } = inquiry;
        let answer = self.read(query, (space, replay_key, digests(&tokens), index)).await?;
        let (revoked, replay, is_allowed, index, index_blob) = answer.one()?;
        let revoked: Option<(Vec<Digest>, Vec<Did>)> = revoked;
        let (digests, revokers) = revoked.unwrap_or_default();
        let revocations = named(&tokens, digests.into_iter().zip(revokers).collect());
        Ok(Briefing { revocations, replay, is_allowed, index, index_blob })
    }

    async fn receipt(&self, task: Cid) -> Result<Option<StoredReceipt>> {
        self.read("SELECT record FROM receipts WHERE task = $1", task).await?.first()
    }

    async fn replay(&self, replay_key: &Digest) -> Result<Option<StoredReceipt>> {
        let query = "SELECT record FROM replays JOIN receipts USING (task) WHERE key = $1";
        self.read(query, replay_key).await?.first()
    }

    async fn revocations(&self, tokens: &[TokenId]) -> Result<Vec<(TokenId, Did)>> {
        let query = "SELECT token, revoker FROM revocations WHERE token = ANY ($1)";
        Ok(named(tokens, self.read(query, digests(tokens)).await?.all()?))
    }

    async fn usage(&self, space: &Did) -> Result<Usage> {
        let query = "SELECT bytes, slices FROM spaces WHERE space = $1";
        Ok(self.read(query, space).await?.first()?.unwrap_or_default())
    }

    async fn footprint(&self, space: &Did) -> Result<u64> {
        let query = "SELECT footprint FROM spaces WHERE space = $1";
        Ok(self.read(query, space).await?.first()?.unwrap_or(0))
    }

    async fn claimed_sources(&self, space: &Did, blob: &Digest) -> Result<Vec<Source>> {
        let query = "SELECT record FROM claims WHERE space = $1 AND blob = $2";
        Ok(self.read(query, (space, blob)).await?.first()?.unwrap_or_default())
    }

    async fn remote_blobs(&self, blob: &Digest, limit: usize) -> Result<Vec<RemoteBlob>> {
        let query = "SELECT record FROM remotes WHERE blob = $1 ORDER BY space LIMIT $2";
        self.read(query, (blob, limit)).await?.all()
    }

    async fn remote_blob(&self, space: &Did, blob: &Digest) -> Result<Option<RemoteBlob>> {
        let query = "SELECT record FROM remotes WHERE space = $1 AND blob = $2";
        self.read(query, (space, blob)).await?.first()
    }

    async fn is_allowed(&self, space: &Did) -> Result<bool> {
        let query = "SELECT EXISTS (SELECT FROM spaces WHERE space = $1 AND is_allowed)";
        self.read(query, space).await?.one()
    }

    async fn allocation(&self, put: Cid) -> Result<Option<Allocation>> {
        self.read("SELECT record FROM allocations WHERE put = $1", put).await?.first()
    }

    async fn holding(&self, space: &Did, blob: &Digest) -> Result<Option<Holding>> {
        let query =
            "SELECT blob, size, cause, inserted FROM holdings WHERE space = $1 AND blob = $2";
        self.read(query, (space, blob)).await?.first()
    }

    async fn holdings_among(&self, space: &Did, blobs: Vec<Digest>) -> Result<Vec<Holding>> {
        // The limit keeps the planner to one probe for each blob, however many the space has. The
        // array's length is hidden from it, or it would plan afresh for each short one.
        let query = "
            SELECT held.*
            FROM unnest((SELECT $2)) WITH ORDINALITY AS wanted (digest, place), LATERAL (
                SELECT blob, size, cause, inserted FROM holdings
                WHERE space = $1 AND blob = digest LIMIT 1
            ) AS held
            ORDER BY place";
        self.read(query, (space, blobs)).await?.all()
    }

    async fn holdings(&self, space: &Did, page: Page<Digest>) -> Result<Vec<Holding>> {
        let query = "SELECT blob, size, cause, inserted FROM holdings WHERE space = $1";
        self.readers.read(Statement::page(query, "blob", space, &page)).await?.all()
    }

    async fn blob_size(&self, blob: &Digest) -> Result<Option<u64>> {
        self.read("SELECT size FROM holdings WHERE blob = $1 LIMIT 1", blob).await?.first()
    }

    async fn next_blob(&self, after: Option<Digest>) -> Result<Option<(Digest, u64)>> {
        let query =
            "SELECT blob, size FROM holdings WHERE blob > coalesce($1, '') ORDER BY blob LIMIT 1";
        self.read(query, after).await?.first()
    }

    async fn places(&self, index: &Digest, blocks: Vec<Digest>) -> Result<Vec<(Digest, Location)>> {
        let query = "
            SELECT wanted, blob, start, length
            FROM indexes, unnest($2) AS wanted, LATERAL (
                SELECT blob, start, length FROM slices JOIN shards USING (number)
                WHERE slices.digest = wanted AND number = indexes.number AND position = shard
                LIMIT 1
            ) AS place
            WHERE indexes.digest = $1";
        self.read(query, (index, blocks)).await?.all()
    }

    async fn shards(&self, index: &Digest, limit: usize) -> Result<Vec<Digest>> {
        let query = "
            SELECT blob FROM indexes JOIN shards USING (number)
            WHERE digest = $1
            ORDER BY position LIMIT $2";
        self.read(query, (index, limit)).await?.all()
    }

    async fn piece(&self, blob: &Digest) -> Result<Option<Cid>> {
        self.read("SELECT piece FROM pieces WHERE blob = $1", blob).await?.first()
    }

    async fn upload(&self, space: &Did, root: Cid) -> Result<Option<Upload>> {
        let query = "SELECT root, inserted, updated FROM uploads WHERE space = $1 AND root = $2";
        self.read(query, (space, root)).await?.first()
    }

    async fn uploads(&self, space: &Did, page: Page<Cid>) -> Result<Vec<Upload>> {
        let query = "SELECT root, inserted, updated FROM uploads WHERE space = $1";
        self.readers.read(Statement::page(query, "root", space, &page)).await?.all()
    }

    async fn upload_shards(&self, space: &Did, root: Cid, page: Page<Cid>) -> Result<Vec<Cid>> {
        let query = "SELECT shard FROM upload_shards WHERE space = $1 AND root = $2";
        self.readers.read(Statement::page(query, "shard", (space, root), &page)).await?.all()
    }

    async fn surveyed(&self) -> Result<u64> {
        self.read("SELECT surveyed FROM service", ()).await?.one()
    }

    async fn manifests(
        &self,
        space: Option<&Did>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>> {
        let query = format!(
            "
            SELECT number, record FROM manifests
            WHERE number > $2 AND EXISTS (
                SELECT FROM index_holders JOIN indexes USING (number)
                WHERE number = manifests.number AND space = coalesce($1, space)
                    AND ($1 IS NULL OR NOT {IS_LENT})
            )
            ORDER BY number LIMIT $3"
        );
        self.read(query, (space.cloned(), after, limit)).await?.all()
    }

    async fn datasets_of(&self, piece: Commitment, limit: usize) -> Result<Vec<Cid>> {
        let query = "
            SELECT DISTINCT dataset FROM dataset_pieces JOIN indexes USING (number)
            WHERE commitment = $1 AND sequence IS NOT NULL
            ORDER BY dataset LIMIT $2";
        self.read(query, (piece, limit)).await?.all()
    }

    async fn piece_blobs(&self, piece: Commitment, limit: usize) -> Result<Vec<(Digest, Cid)>> {
        let query = "SELECT blob, piece FROM pieces WHERE commitment = $1 LIMIT $2";
        self.read(query, (piece, limit)).await?.all()
    }

    async fn standing(&self, pi: &Pi) -> Result<Standing> {
        let query = "
            SELECT owner, record
            FROM entities LEFT JOIN versions ON (versions.pi, ver) = (entities.pi, tip)
            WHERE entities.pi = $1";
        Ok(Entity::standing(self.read(query, pi).await?.first()?))
    }

    async fn version(&self, cid: Cid) -> Result<Option<Version>> {
        self.read("SELECT cid, bytes FROM versions WHERE cid = $1", cid).await?.first()
    }

    async fn versions(&self, pi: &Pi, page: Page<u64>) -> Result<Vec<VersionRecord>> {
        let query = "SELECT record FROM versions WHERE pi = $1";
        self.readers.read(Statement::page(query, "ver", pi, &page)).await?.all()
    }

    async fn tips(
        &self,
        after: Option<Pi>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<VersionRecord>> {
        let query = "
            SELECT record
            FROM (
                SELECT pi, tip AS ver FROM entities
                WHERE pi > coalesce($1, '') AND tip IS NOT NULL
                ORDER BY pi OFFSET $2 LIMIT $3
            ) AS tips
            JOIN versions USING (pi, ver)
            ORDER BY pi";
        self.read(query, (after, skip, limit)).await?.all()
    }

    async fn entity_count(&self) -> Result<u64> {
        self.read("SELECT entities FROM service", ()).await?.one()
    }

    async fn index(&self, space: &Did, index: &Digest) -> Result<Option<IndexRecord>> {
        let query = format!(
            "SELECT record FROM indexes JOIN index_holders USING (number)
             WHERE space = $1 AND digest = $2 AND NOT {IS_LENT}"
        );
        self.read(query, (space, index)).await?.first()
    }

    async fn locate(
        &self,
        block: &Digest,
        space: Option<&Did>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        let query = "
            SELECT record, blob, start, length
            FROM slices JOIN indexes USING (number) JOIN shards USING (number)
            WHERE slices.digest = $1 AND position = shard AND sequence IS NOT NULL
                AND ($2 IS NULL OR EXISTS (
                    SELECT FROM index_holders WHERE number = slices.number AND space = $2
                ))
            ORDER BY number LIMIT $3";
        self.read(query, (block, space.cloned(), limit)).await?.all()
    }

    async fn oldest_places(
        &self,
        space: &Did,
        blocks: Vec<Digest>,
    ) -> Result<Vec<(Digest, Location)>> {
        let query = "
            SELECT wanted, blob, start, length
            FROM unnest($2) AS wanted, LATERAL (
                SELECT blob, start, length
                FROM slices JOIN indexes USING (number) JOIN shards USING (number)
                WHERE slices.digest = wanted AND position = shard AND sequence IS NOT NULL
                    AND EXISTS (
                        SELECT FROM index_holders WHERE number = slices.number AND space = $1
                    )
                ORDER BY number LIMIT 1
            ) AS place";
        self.read(query, (space, blocks)).await?.all()
    }
}

fn digests(tokens: &[TokenId]) -> Vec<Digest> {
    tokens.iter().map(|token| token.digest().clone()).collect()
}

/// Only the UCAN crate can make a token's ID, so each is taken from those that were asked about.
fn named(tokens: &[TokenId], revoked: Vec<(Digest, Did)>) -> Vec<(TokenId, Did)> {
    let name = |(digest, revoker): (Digest, Did)| {
        let token = tokens.iter().find(|token| *token.digest() == digest)?;
        Some((token.clone(), revoker))
    };
    revoked.into_iter().filter_map(name).collect()
}
