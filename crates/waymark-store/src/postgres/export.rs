//! Reads the tables as the facts of a backup.

use std::pin::pin;

use bytes::Bytes;
use futures_util::TryStreamExt;
use waymark_block::Digest;
use waymark_ucan::Did;

use super::{pool::Connection, statement::Statement, values::Columns};
use crate::{
    IndexRecord, Result,
    fact::{Fact, Facts, Plain, emit_slices},
};

pub(super) struct Export<'a> {
    /// In a transaction that sees one moment.
    pub(super) connection: &'a Connection,
    pub(super) facts: Facts,
}

impl Export<'_> {
    pub(super) async fn run(&self) -> Result<()> {
        let query = "SELECT sequence, cid, bytes FROM advertisements";
        self.each(query, |(sequence, block)| Fact::Advertisement(sequence, block)).await?;
        let query = "SELECT space, blob, size, cause, inserted FROM holdings ORDER BY blob";
        self.each(query, |(space, holding)| Plain::Holding(space, holding)).await?;
        self.spaces().await?;
        self.indexes().await?;
        self.entities().await?;
        self.each("SELECT record FROM packs", |pack| Fact::Pack(Box::new(pack))).await?;
        self.each("SELECT compaction FROM service WHERE compaction IS NOT NULL", Fact::Compaction)
            .await?;
        let query = "SELECT publisher, head, entities FROM service";
        self.each(query, |(publisher, head, entities)| Fact::Service { publisher, head, entities })
            .await
    }

    async fn spaces(&self) -> Result<()> {
        let query = "SELECT space, bytes, slices FROM spaces";
        self.each(query, |(space, usage)| Fact::Usage(space, usage)).await?;
        let query = "SELECT space, footprint FROM spaces";
        self.each(query, |(space, bytes)| Fact::Footprint(space, bytes)).await?;
        let query = "SELECT task, space, bytes FROM receipt_charges";
        self.each(query, |(task, charge)| Fact::ReceiptCharge(task, charge)).await?;
        self.each("SELECT space FROM spaces WHERE is_allowed", Plain::Allowed).await?;
        let query = "SELECT space, last_write FROM spaces WHERE last_write IS NOT NULL";
        self.each(query, |(space, time)| Fact::LastWrite(space, time)).await?;
        self.each("SELECT record FROM rulings ORDER BY number", Fact::Ruling).await?;
        self.each("SELECT record FROM accounts", Fact::Account).await?;
        let query = "SELECT audience, record FROM inboxes";
        self.each(query, |(audience, kept)| Fact::Inbox(audience, kept)).await?;
        let query = "SELECT record FROM allocations";
        self.each(query, |allocation| Plain::Allocation(Box::new(allocation))).await?;
        self.each("SELECT cid, bytes FROM signed_claims", Plain::SignedClaim).await?;
        let query = "SELECT space, blob, record FROM claims";
        self.each_row(query, |(space, blob, sources): (Did, Bytes, _)| {
            // A digest that was too long for a key names no blob that could be proven.
            Some(Plain::Claim(space, Digest::new(blob).ok()?, sources).into())
        })
        .await?;
        self.each("SELECT record FROM ailments", Plain::Ailment).await?;
        self.each("SELECT record FROM remotes", Plain::Remote).await?;
        self.each("SELECT blob, piece FROM pieces", |(blob, piece)| Plain::Piece(blob, piece))
            .await?;
        let query = "
            SELECT space, root, inserted, updated,
                array(SELECT shard FROM upload_shards WHERE (space, root) = (uploads.space, uploads.root))
            FROM uploads";
        self.each(query, |(space, upload, shards)| Plain::Upload(space, upload, shards)).await?;
        self.each("SELECT record FROM receipts", Plain::Receipt).await?;
        self.each("SELECT key, since FROM spent_keys", |(key, since)| Fact::SpentKey(key, since))
            .await?;
        self.each("SELECT key, task FROM replays", |(key, task)| Fact::Replay(key, task)).await?;
        let query = "SELECT token, revoker FROM revocations";
        self.each(query, |(token, revoker)| Fact::Revocation(token, revoker)).await
    }

    async fn indexes(&self) -> Result<()> {
        let query = "
            SELECT number, record,
                array(SELECT blob FROM shards WHERE number = indexes.number ORDER BY position)
            FROM indexes";
        self.each(query, |(number, index, blobs): (_, IndexRecord, _)| {
            Fact::Index(number, Box::new(index), blobs)
        })
        .await?;
        let query = "SELECT number, space, pi FROM index_holders";
        self.each(query, |(number, space, pin)| Fact::IndexHolder(number, space, pin)).await?;
        let query = "SELECT space, blob, number FROM dependents";
        self.each(query, |(space, blob, number)| Fact::Dependent(space, blob, number)).await?;
        let query = "SELECT space, borrower, lender FROM borrows";
        self.each(query, |(space, borrower, lender)| Fact::Borrow(space, borrower, lender)).await?;
        let query = "SELECT space, digest, tenure FROM tenures";
        self.each(query, |(space, index, tenure)| Fact::Tenure(space, index, tenure)).await?;
        let query = "SELECT space, blob, is_removed FROM blob_marks";
        self.each(query, |(space, blob, mark)| Fact::BlobMark(space, blob, mark)).await?;
        let query = "SELECT digest, record FROM leftovers";
        self.each(query, |(index, leftover)| Fact::Leftover(index, leftover)).await?;
        self.each("SELECT upgrade FROM service WHERE upgrade IS NOT NULL", Fact::Stage).await?;
        let query = "SELECT number, cid, bytes FROM chunks";
        self.each(query, |(number, chunk)| Fact::Chunk(number, chunk)).await?;
        let mut slices = Vec::new();
        let query = "SELECT digest, number, shard::bigint, start, length FROM slices";
        self.each_row(query, |(block, number, shard, offset, length): (_, _, u64, _, _)| {
            emit_slices(&mut slices, (block, number, shard as u32, offset, length))
        })
        .await?;
        self.facts.send(Fact::Slices(slices)).await
    }

    async fn entities(&self) -> Result<()> {
        let query = "SELECT pi, owner, tip FROM entities";
        self.each(query, |(pi, owner, tip)| Fact::Entity(pi, owner, tip)).await?;
        self.each("SELECT cid, bytes FROM versions", Fact::Version).await?;
        let query = "SELECT parent, child FROM children";
        self.each(query, |(parent, child)| Fact::Child(parent, child)).await
    }

    async fn each<T: Columns, F: Into<Fact>>(
        &self,
        query: &'static str,
        to_fact: impl Fn(T) -> F + Send,
    ) -> Result<()> {
        self.each_row(query, move |row| Some(to_fact(row).into())).await
    }

    async fn each_row<T: Columns>(
        &self,
        query: &'static str,
        mut to_fact: impl FnMut(T) -> Option<Fact> + Send,
    ) -> Result<()> {
        let query = Statement::new(query, ());
        let mut rows = pin!(self.connection.stream(&query).await?);
        while let Some(row) = rows.try_next().await? {
            let fact = to_fact(T::read(&row, 0)?);
            if let Some(fact) = fact {
                self.facts.send(fact).await?;
            }
        }
        Ok(())
    }
}
