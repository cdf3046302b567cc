//! Lays the rules' changes out as statements, with one for each table. `stored` is the other direction.

use bytes::Bytes;
use waymark_block::Digest;
use waymark_dag::piece::Commitment;

use super::{
    health::SUSPENDED,
    statement::Statement,
    values::{Params, Value, cbor},
};
use crate::{
    Result, VersionRecord,
    removal::BlobMark,
    rules::tables::{Changes, Disposal, Edits, Numbered, Place, SetEdits},
};

/// A table is listed after those that it refers to.
pub(super) fn statements(changes: Changes) -> Result<Vec<Statement>> {
    let mut out = Output::default();
    let Changes {
        head,
        chain_owner,
        commits,
        runs,
        entity_count,
        surveyed,
        ration,
        compaction,
        advertisements,
        packs,
        withdrawals,
        memos,
        signed_claims,
        receipts,
        replays,
        allowed,
        usages,
        last_writes,
        rulings,
        login_requests,
        accounts,
        inboxes,
        spent_keys,
        leftovers,
        upgrade_stage,
        footprints,
        receipt_charges,
        allocations,
        holdings,
        claims,
        remotes,
        pieces,
        ailments,
        garbage,
        epochs,
        uploads,
        indexes,
        index_blobs,
        index_holds,
        chunks,
        slices,
        recognized,
        entities,
        version_blocks,
        indexers,
        progresses,
        revocations,
        upload_shards,
        dependents,
        blob_marks,
        tenures,
        shard_uploads,
        lenders,
        piece_datasets,
        parents,
        // These are other views of the rows above, which the tables' own indexes give.
        index_digests: _,
        ruling_count: _,
        versions: _,
        pack_members: _,
        blob_holders: _,
        index_holders: _,
        borrowers: _,
        indexes_of_root: _,
        entity_indexes: _,
        backups: _,
    } = changes;

    out.service("head", head, |head| cbor(&head))?;
    out.service("publisher", chain_owner, Ok)?;
    out.service("commits", commits, Ok)?;
    out.rows("runs", "run", "last_commit", runs, Ok)?;
    out.service("entities", entity_count, Ok)?;
    out.service("surveyed", surveyed, Ok)?;
    out.service("upgrade", upgrade_stage, |stage| cbor(&stage))?;
    out.service("ration", ration, |ration| cbor(&ration))?;
    out.service("compaction", compaction, |compaction| cbor(&compaction))?;
    out.append("advertisements", "sequence, cid", "bytes", advertisements, |block| {
        block.bytes().clone()
    })?;
    out.rows("packs", "sequence", "stale, record", packs, |pack| Ok((pack.stale, cbor(&pack)?)))?;
    out.rows("withdrawals", "sequence", "record", withdrawals, |withdrawal| cbor(&withdrawal))?;
    out.rows("signed_claims", "cid", "bytes", signed_claims, |claim| Ok(claim.bytes().clone()))?;

    let swept = receipts.iter().filter(|(_, receipt)| receipt.is_none());
    let swept: Vec<_> = swept.map(|(task, _)| task.to_values()).collect();
    out.rows("receipts", "task", "record, expires", receipts, |receipt| {
        Ok((cbor(&receipt)?, receipt.expires))
    })?;
    out.delete("replays", "task", swept);
    out.rows("replays", "key", "task", replays, Ok)?;
    out.rows("spent_keys", "key", "since", spent_keys, Ok)?;
    out.members("revocations", "token, revoker", revocations);
    out.rows("spaces", "space", "is_allowed", allowed, Ok)?;
    out.rows("spaces", "space", "bytes, slices", usages, |used| Ok((used.bytes, used.slices)))?;
    out.rows("spaces", "space", "footprint", footprints, Ok)?;
    out.rows("spaces", "space", "last_write", last_writes, Ok)?;
    out.rows("rulings", "number", "record", rulings, |ruling| cbor(&ruling))?;
    out.service("login_requests", login_requests, |waiting| cbor(&waiting))?;
    out.rows("accounts", "account", "record", accounts, |record| cbor(&record))?;
    out.rows("inboxes", "audience", "record", inboxes, |kept| cbor(&kept))?;
    out.rows("receipt_charges", "task", "space, bytes", receipt_charges, Ok)?;

    out.rows("allocations", "put", "expires, record", allocations, |allocation| {
        Ok((allocation.expires, cbor(&allocation)?))
    })?;
    out.rows("holdings", "space, blob", "size, cause, inserted", holdings, |held| {
        Ok((held.size, held.cause, held.inserted))
    })?;
    out.rows("claims", "space, blob", "record", claims, |sources| cbor(&sources))?;
    out.rows("remotes", "space, blob", "record", remotes, |remote| cbor(&remote))?;
    out.rows("pieces", "blob", "piece, commitment", pieces, |piece| {
        Ok((piece, Commitment::of(&piece)))
    })?;
    out.garbage(garbage)?;
    out.rows("epochs", "blob", "epoch", epochs, |epoch| Ok(epoch.0))?;
    out.rows("ailments", "blob", "record", ailments, |ailment| cbor(&ailment))?;
    out.rows("uploads", "space, root", "inserted, updated", uploads, |upload| {
        Ok((upload.inserted, upload.updated))
    })?;
    out.members("upload_shards", "space, root, shard", upload_shards);

    out.rows(
        "indexes",
        "digest",
        "number, content, sequence, claim_waits, record",
        indexes,
        |index| {
            let Numbered { number, record } = index;
            let sequence = match record.suspension {
                Some(_) => Some(SUSPENDED),
                None => record.removal.is_none().then_some(record.sequence as i64),
            };
            Ok((
                number,
                Digest::of(&record.content),
                sequence,
                record.waiting_claim.is_some(),
                cbor(&record)?,
            ))
        },
    )?;
    out.shards(index_blobs);
    out.append("chunks", "cid, number", "bytes", chunks, |chunk| chunk.bytes().clone())?;
    out.slices(slices)?;
    out.rows("leftovers", "digest", "due, record", leftovers, |leftover| {
        Ok((leftover.due, cbor(&leftover)?))
    })?;
    out.rows("index_holders", "number, space", "pi", index_holds, |hold| Ok(hold.pin))?;
    out.members("dependents", "space, blob, number", dependents);
    out.members("borrows", "space, borrower, lender", lenders);
    out.members("shard_uploads", "space, blob, root", shard_uploads);
    out.rows("tenures", "space, digest", "tenure", tenures, |tenure| Ok(tenure.name().to_owned()))?;
    out.rows("blob_marks", "space, blob", "is_removed", blob_marks, |mark| {
        Ok(mark == BlobMark::Removed)
    })?;
    out.rows("manifests", "number", "record", recognized, |manifests| cbor(&manifests))?;
    out.members("dataset_pieces", "commitment, dataset, number", piece_datasets);

    out.rows("entities", "pi", "owner, tip", entities, |entity| {
        Ok((entity.owner, entity.tip.map(|tip| tip.ver)))
    })?;
    out.rows("versions", "cid", "pi, ver, record, bytes", version_blocks, |version| {
        let record = VersionRecord::from(&version);
        Ok((record.pi.clone(), record.ver, cbor(&record)?, version.block().bytes().clone()))
    })?;
    out.members("children", "child, parent", parents);

    out.rows("memos", "name", "bytes", memos, |bytes| Ok(Bytes::from(bytes)))?;
    out.rows("indexers", "name", "record", indexers, |state| cbor(&state))?;
    out.rows("progress", "name, sequence", "record", progresses, |progress| cbor(&progress))?;

    // Deletions go first, since a new version may take the number of a deleted one. They go in
    // reverse, so that nothing refers to a row when it goes.
    Ok(out.deletions.into_iter().rev().chain(out.writes).collect())
}

#[derive(Default)]
struct Output {
    deletions: Vec<Statement>,
    writes: Vec<Statement>,
}

impl Output {
    /// Each row has a key in the columns `key`, and a value that `to_columns` spreads over `columns`.
    fn rows<K: Params, V, C: Params>(
        &mut self,
        table: &str,
        key: &str,
        columns: &str,
        edits: Edits<K, V>,
        to_columns: impl Fn(V) -> Result<C>,
    ) -> Result<()> {
        let written = self.delete_or_keep(table, key, edits, to_columns)?;
        self.writes.extend(Statement::over_rows(written, |rows| {
            let new = columns.replace(", ", ", excluded.");
            format!(
                "INSERT INTO {table} ({key}, {columns}) SELECT * FROM {rows}
                 ON CONFLICT ({key}) DO UPDATE SET ({columns}) = ROW (excluded.{new})"
            )
        }));
        Ok(())
    }

    /// Each row is a key and a member, in `columns`.
    fn members<K: Params, M: Params>(&mut self, table: &str, columns: &str, edits: SetEdits<K, M>) {
        let mut deleted = Vec::new();
        let mut written = Vec::new();
        for (key, members) in &edits {
            for (member, is_in) in members {
                let rows = if *is_in { &mut written } else { &mut deleted };
                rows.push((key, member).to_values());
            }
        }
        self.delete(table, columns, deleted);
        self.writes.extend(Statement::over_rows(written, |rows| {
            format!("INSERT INTO {table} ({columns}) SELECT * FROM {rows} ON CONFLICT DO NOTHING")
        }));
    }

    /// For rows that are written once. The table's key refuses a second, such as a fork of the chain.
    fn append<K: Params, V, C: Params>(
        &mut self,
        table: &str,
        key: &str,
        columns: &str,
        edits: Edits<K, V>,
        to_columns: impl Fn(V) -> C,
    ) -> Result<()> {
        let written = self.delete_or_keep(table, key, edits, |value| Ok(to_columns(value)))?;
        self.insert(&format!("{table} ({key}, {columns})"), written);
        Ok(())
    }

    /// Adds the deletions among `edits`, and returns the other rows.
    fn delete_or_keep<K: Params, V, C: Params>(
        &mut self,
        table: &str,
        key: &str,
        edits: Edits<K, V>,
        to_columns: impl Fn(V) -> Result<C>,
    ) -> Result<Vec<Vec<Value>>> {
        let mut deleted = Vec::new();
        let mut written = Vec::new();
        for (key, value) in edits {
            match value {
                Some(value) => written.push((key, to_columns(value)?).to_values()),
                None => deleted.push(key.to_values()),
            }
        }
        self.delete(table, key, deleted);
        Ok(written)
    }

    /// A column of the one row of `service`.
    fn service<V, C: Params>(
        &mut self,
        column: &str,
        mut edits: Edits<(), V>,
        to_column: impl Fn(V) -> Result<C>,
    ) -> Result<()> {
        if let Some(Some(value)) = edits.remove(&()) {
            let sql = format!("UPDATE service SET {column} = $1");
            self.writes.push(Statement::new(sql, to_column(value)?));
        }
        Ok(())
    }

    /// An index that is added again may still have some.
    fn slices(&mut self, edits: Edits<(Digest, u64), Place>) -> Result<()> {
        let written = self.delete_or_keep("slices", "digest, number", edits, |place| {
            Ok((u64::from(place.shard), place.offset, place.length))
        })?;
        self.writes.extend(Statement::over_rows(written, |rows| {
            format!(
                "INSERT INTO slices (digest, number, shard, start, length) SELECT * FROM {rows}
                 ON CONFLICT DO NOTHING"
            )
        }));
        Ok(())
    }

    fn shards(&mut self, edits: Edits<u64, Vec<Digest>>) {
        let mut rows = Vec::new();
        for (number, blobs) in edits {
            for (position, blob) in blobs.into_iter().flatten().enumerate() {
                rows.push((number, position, blob).to_values());
            }
        }
        self.insert("shards (number, position, blob)", rows);
    }

    /// A claim is timed by the server's clock, which all nodes share.
    fn garbage(&mut self, edits: Edits<Digest, Disposal>) -> Result<()> {
        let written =
            self.delete_or_keep("garbage", "blob", edits, |state| Ok(state == Disposal::Begun))?;
        self.writes.extend(Statement::over_rows(written, |rows| {
            format!(
                "INSERT INTO garbage (blob, claimed)
                 SELECT blob, CASE WHEN has_begun THEN now() ELSE '-infinity' END
                 FROM {rows} AS listed (blob, has_begun)
                 ON CONFLICT (blob) DO UPDATE SET claimed = excluded.claimed"
            )
        }));
        Ok(())
    }

    fn insert(&mut self, into: &str, rows: impl IntoIterator<Item = Vec<Value>>) {
        let sql = |rows: &str| format!("INSERT INTO {into} SELECT * FROM {rows}");
        self.writes.extend(Statement::over_rows(rows, sql));
    }

    fn delete(&mut self, table: &str, key: &str, keys: Vec<Vec<Value>>) {
        let sql =
            |keys: &str| format!("DELETE FROM {table} WHERE ({key}) IN (SELECT * FROM {keys})");
        self.deletions.extend(Statement::over_rows(keys, sql));
    }
}
