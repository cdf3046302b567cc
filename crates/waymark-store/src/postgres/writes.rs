//! What each write that adds does to the tables. Only reads and `load` run outside the write lock.

use std::pin::pin;

use bytes::Bytes;
use deadpool_postgres::{GenericClient, Transaction};
use tokio_postgres::{binary_copy::BinaryCopyInWriter, types::Type};
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Slice, VerifiedIndex, piece::Commitment};
use waymark_ipni::Publisher;
use waymark_ucan::Did;

use super::sql::{Record, Sql};
use crate::{
    Added, Change, Epoch, Head, IndexRecord, Publication, Quota, Result, StoreError, StoredReceipt,
    Usage, backup::SliceRow, chain,
};

pub(super) type Tx<'a> = Sql<Transaction<'a>>;

/// Reads that writes need too.
impl<C: GenericClient> Sql<C> {
    pub(super) async fn replay(&self, key: &Digest) -> Result<Option<StoredReceipt>> {
        self.record("SELECT record FROM replays JOIN receipts USING (task) WHERE key = $1", &[key])
            .await
    }

    pub(super) async fn head(&self) -> Result<Option<Head>> {
        self.record("SELECT head FROM service WHERE head IS NOT NULL", &[]).await
    }

    pub(super) async fn epoch(&self, blob: &Digest) -> Result<Epoch> {
        Ok(Epoch(
            self.first("SELECT epoch FROM epochs WHERE blob = $1", &[blob]).await?.unwrap_or(0),
        ))
    }

    pub(super) async fn usage(&self, space: &Did) -> Result<Usage> {
        let (bytes, slices) = self
            .first("SELECT bytes, slices FROM spaces WHERE space = $1", &[space])
            .await?
            .unwrap_or_default();
        Ok(Usage { bytes, slices })
    }

    pub(super) async fn numbered(
        &self,
        index: &Digest,
    ) -> Result<Option<(u64, Record<IndexRecord>)>> {
        self.first("SELECT number, record FROM indexes WHERE digest = $1", &[index]).await
    }
}

impl Tx<'_> {
    pub(super) async fn lock(&self) -> Result<()> {
        self.run("SELECT FROM service FOR UPDATE", &[]).await.map(drop)
    }

    /// Keeps the receipt, and commits.
    pub(super) async fn finish(
        self,
        replay_key: &Digest,
        receipt: StoredReceipt,
    ) -> Result<StoredReceipt> {
        let both = "WITH kept AS (INSERT INTO receipts VALUES ($2, $3, $4) ON CONFLICT (task) DO UPDATE SET record = $3, expires = $4) INSERT INTO replays VALUES ($1, $2)";
        self.run(both, &[replay_key, &receipt.task, &Record(&receipt), &receipt.expires]).await?;
        self.0.commit().await?;
        Ok(receipt)
    }

    /// Loads a new index's rows. It needs no lock: nobody sees them before the commit.
    pub(super) async fn load(&self, index: &VerifiedIndex) -> Result<(u64, IndexRecord)> {
        let number: u64 = self.one("SELECT nextval('index_numbers')", &[]).await?;
        let mut chunks = Vec::new();
        for chunk in chain::chunks(index) {
            let chunk = chunk?;
            self.save_chunk(number, &chunk).await?;
            chunks.push(*chunk.cid());
        }
        self.save_shards(number, &[index.shards(), index.linked_lists()].concat()).await?;
        let row = move |(slice, shard): (Slice, u32)| {
            (slice.digest, number, shard, slice.offset, slice.length)
        };
        self.copy_slices(index.slices().iter().cloned().map(row)).await?;
        Ok((number, chain::unadvertised(index, &chunks)?))
    }

    pub(super) async fn save_chunk(&self, number: u64, chunk: &Block) -> Result<()> {
        self.run("INSERT INTO chunks VALUES ($1, $2, $3)", &[chunk.cid(), &number, chunk.bytes()])
            .await
            .map(drop)
    }

    pub(super) async fn save_shards(&self, number: u64, blobs: &[Digest]) -> Result<()> {
        self.run("INSERT INTO shards SELECT $1, place - 1, blob FROM unnest($2::bytea[]) WITH ORDINALITY AS listed (blob, place)", &[&number, &blobs.to_vec()]).await.map(drop)
    }

    pub(super) async fn copy_slices(
        &self,
        slices: impl IntoIterator<Item = SliceRow>,
    ) -> Result<()> {
        let sink = self.0.copy_in("COPY slices FROM STDIN BINARY").await?;
        let mut rows = pin!(BinaryCopyInWriter::new(
            sink,
            &[Type::BYTEA, Type::INT8, Type::INT8, Type::INT8, Type::INT4]
        ));
        for (block, number, shard, offset, length) in slices {
            let [number, offset, length] = [number, offset, length].map(u64::cast_signed);
            rows.as_mut()
                .write(&[&block.as_bytes(), &number, &offset, &length, &shard.cast_signed()])
                .await?;
        }
        Ok(rows.finish().await.map(drop)?)
    }

    pub(super) async fn publish(
        self,
        publication: Publication,
        number: u64,
        mut record: IndexRecord,
    ) -> Result<StoredReceipt> {
        let Publication {
            replay_key,
            changes,
            quota,
            space,
            index,
            history,
            claim,
            publisher,
            receipt,
            now,
        } = publication;
        self.apply_all(changes, quota).await?;
        if record.needs_advertising() {
            record.claim = claim.as_ref().map(|claim| *claim.cid());
            self.apply_all(Vec::from_iter(claim.map(Change::SignedClaim)), quota).await?;
            self.advertise(&publisher, now, number, &mut record).await?;
        }
        let blobs: Vec<Digest> = index.blobs().cloned().collect();
        // The space may have removed one since the proof.
        let unheld = "SELECT needed FROM unnest($2::bytea[]) AS needed WHERE NOT EXISTS (SELECT FROM holdings WHERE space = $1 AND blob = needed) AND NOT EXISTS (SELECT FROM remotes WHERE space = $1 AND blob = needed) LIMIT 1";
        if let Some(blob) = self.first(unheld, &[&space, &blobs]).await? {
            return Err(StoreError::NotHeld(blob));
        }
        self.run(
            "INSERT INTO dependents SELECT $1, unnest($2::bytea[]), $3 ON CONFLICT DO NOTHING",
            &[&space, &blobs, &number],
        )
        .await?;
        if self
            .run(
                "INSERT INTO index_holders VALUES ($1, $2) ON CONFLICT DO NOTHING",
                &[&number, &space],
            )
            .await?
            == 1
        {
            self.charge(&space, Usage { bytes: 0, slices: record.slices }, quota).await?;
        }
        let versions = match &history {
            Some(history) => self.advance(&space, history, number).await?,
            None => 0,
        };
        self.finish(&replay_key, receipt(&Added { index: record, versions })?).await
    }

    pub(super) async fn adopt(&self, publisher: &Publisher, now: i64) -> Result<()> {
        let offered = publisher.peer_id().to_string();
        let stored: String = self
            .one(
                "UPDATE service SET publisher = coalesce(publisher, $1) RETURNING publisher",
                &[&offered],
            )
            .await?;
        if stored != offered {
            return Err(StoreError::WrongIdentity { stored, offered });
        }
        let mut appender = chain::Appender::new(publisher, self.head().await?, now);
        appender.follow_address()?;
        self.append(appender).await
    }

    async fn advertise(
        &self,
        publisher: &Publisher,
        now: i64,
        number: u64,
        record: &mut IndexRecord,
    ) -> Result<()> {
        let mut appender = chain::Appender::new(publisher, self.head().await?, now);
        appender.advertise(record)?;
        self.append(appender).await?;
        self.save_index(number, record).await
    }

    pub(super) async fn append(&self, appender: chain::Appender<'_>) -> Result<()> {
        for (head, block) in appender.into_appended() {
            let both = "WITH appended AS (INSERT INTO advertisements VALUES ($1, $2, $3)) UPDATE service SET head = $4";
            self.run(both, &[&head.length, &head.cid, block.bytes(), &Record(&head)]).await?;
        }
        Ok(())
    }

    pub(super) async fn save_index(&self, number: u64, index: &IndexRecord) -> Result<()> {
        let save = "INSERT INTO indexes VALUES ($1, $2, $3, $4, $5) ON CONFLICT (number) DO UPDATE SET sequence = $4, record = $5";
        self.run(
            save,
            &[
                &number,
                &index.digest,
                &Digest::of(&index.content),
                &index.removal.is_none().then_some(index.sequence),
                &Record(index),
            ],
        )
        .await
        .map(drop)
    }

    async fn charge(&self, space: &Did, more: Usage, quota: Quota) -> Result<()> {
        self.set_usage(space, quota.charge(self.usage(space).await?, more)?).await
    }

    pub(super) async fn set_usage(
        &self,
        space: &Did,
        Usage { bytes, slices }: Usage,
    ) -> Result<()> {
        self.run("INSERT INTO spaces (space, bytes, slices) VALUES ($1, $2, $3) ON CONFLICT (space) DO UPDATE SET bytes = $2, slices = $3", &[space, &bytes, &slices]).await.map(drop)
    }

    pub(super) async fn apply_all(&self, changes: Vec<Change>, quota: Quota) -> Result<()> {
        for change in changes {
            self.apply(change, quota).await?;
        }
        Ok(())
    }

    async fn apply(&self, change: Change, quota: Quota) -> Result<u64> {
        match change {
            Change::Allow(space, is_allowed) => self.run("INSERT INTO spaces VALUES ($1, $2) ON CONFLICT (space) DO UPDATE SET is_allowed = $2", &[&space, &is_allowed]).await,
            Change::Allocate(allocation) => self.run("INSERT INTO allocations VALUES ($1, $2, $3) ON CONFLICT (put) DO UPDATE SET expires = $2, record = $3", &[&allocation.put, &allocation.expires, &Record(&allocation)]).await,
            Change::Hold(space, holding, epoch) => {
                epoch.admits(self.epoch(&holding.digest).await?, &holding.digest)?;
                let added = self.run("INSERT INTO holdings VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING", &[&space, &holding.digest, &holding.size, &holding.cause, &holding.inserted]).await?;
                self.charge(&space, Usage { bytes: holding.size * added, slices: 0 }, quota).await.map(|()| added)
            }
            Change::Orphan(blob) => self.run("INSERT INTO garbage VALUES ($1) ON CONFLICT DO NOTHING", &[&blob]).await,
            Change::SignedClaim(claim) => self.run("INSERT INTO signed_claims VALUES ($1, $2) ON CONFLICT DO NOTHING", &[claim.cid(), claim.bytes()]).await,
            Change::Advertise { index, publisher, now } => match self.numbered(&index).await? {
                Some((number, Record(mut record))) if record.removal.is_none() => self.advertise(&publisher, now, number, &mut record).await.map(|()| 1),
                _ => Ok(0),
            },
            Change::Indexer(name, state) => self.run("INSERT INTO indexers VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET record = $2", &[&name, &Record(state)]).await,
            Change::Progress(name, sequence, progress) => self.run("INSERT INTO progress VALUES ($1, $2, $3) ON CONFLICT (name, sequence) DO UPDATE SET record = $3", &[&name, &sequence, &Record(progress)]).await,
            Change::Claim(space, blob, sources) => self.run("INSERT INTO claims VALUES ($1, $2, $3) ON CONFLICT (space, blob) DO UPDATE SET record = $3", &[&space, &blob, &Record(sources)]).await,
            Change::Remote(blob) => self.run("INSERT INTO remotes VALUES ($1, $2, $3) ON CONFLICT (blob, space) DO UPDATE SET record = $3", &[&blob.digest, &blob.space, &Record(&blob)]).await,
            Change::Revoke(token, revoker) => self.run("INSERT INTO revocations VALUES ($1, $2) ON CONFLICT DO NOTHING", &[token.digest(), &revoker]).await,
            Change::Piece(blob, piece) => self.run("INSERT INTO pieces VALUES ($1, $2, $3) ON CONFLICT DO NOTHING", &[&blob, &piece, &Commitment::of(&piece).map(commitment)]).await,
            Change::Recognized { index, manifests, pieces } => {
                let (commitments, datasets): (Vec<Bytes>, Vec<Cid>) = pieces.into_iter().map(|(piece, dataset)| (commitment(piece), dataset)).unzip();
                let list = "INSERT INTO dataset_pieces SELECT listed.*, number FROM unnest($2::bytea[], $3::bytea[]) AS listed, indexes WHERE digest = $1 ON CONFLICT DO NOTHING";
                self.run(list, &[&index, &commitments, &datasets]).await?;
                self.run("INSERT INTO manifests SELECT number, $2 FROM indexes WHERE digest = $1 ON CONFLICT (number) DO UPDATE SET record = $2", &[&index, &Record(manifests)]).await
            }
            Change::Surveyed(sequence) => self.run("UPDATE service SET surveyed = greatest(surveyed, $1)", &[&sequence]).await,
            Change::Upload { space, root, shards, now } => {
                self.run("INSERT INTO uploads VALUES ($1, $2, $3, $3) ON CONFLICT (space, root) DO UPDATE SET updated = $3", &[&space, &root, &now]).await?;
                self.run("INSERT INTO upload_shards SELECT $1, $2, unnest($3::bytea[]) ON CONFLICT DO NOTHING", &[&space, &root, &shards]).await
            }
            Change::Receipt(receipt) => self.run("INSERT INTO receipts VALUES ($1, $2, $3) ON CONFLICT DO NOTHING", &[&receipt.task, &Record(&receipt), &receipt.expires]).await,
        }
    }
}

pub(super) fn commitment(piece: Commitment) -> Bytes {
    piece.0.to_vec().into()
}

pub(super) fn block(cid: Cid, bytes: Option<Bytes>) -> Result<Option<Block>> {
    bytes.map(|bytes| Block::checked(cid, bytes).map_err(StoreError::corrupt)).transpose()
}
