-- Earlier releases refuse a database that has had this migration.

-- Commits are numbered for the witness. A run is one process's use of the catalog.
ALTER TABLE service ADD COLUMN commits bigint NOT NULL DEFAULT 0;
CREATE TABLE runs (run text PRIMARY KEY, last_commit bigint NOT NULL);

-- Blobs that do not give their bytes. An index that is off the chain for that is at place -1.
CREATE TABLE ailments (blob bytea PRIMARY KEY, record bytea NOT NULL);
CREATE INDEX ON indexes (digest) WHERE sequence = -1;

-- `upload_shards`, by the digests of the shards.
CREATE TABLE shard_uploads (space text, blob bytea, root bytea, PRIMARY KEY (space, blob, root));
-- The DAG of the borrower has blocks that only the lender lists.
CREATE TABLE borrows (
    space text,
    borrower bigint REFERENCES indexes,
    lender bigint REFERENCES indexes,
    PRIMARY KEY (space, borrower, lender)
);
CREATE INDEX ON borrows (space, lender);
-- These two have rows only for the holds on indexes and on blobs that are not as usual.
CREATE TABLE tenures (space text, digest bytea, tenure text NOT NULL, PRIMARY KEY (space, digest));
CREATE TABLE blob_marks (space text, blob bytea, is_removed boolean NOT NULL, PRIMARY KEY (space, blob));

-- The bytes for which a space's rows are charged, and the large receipts among them.
ALTER TABLE spaces ADD COLUMN footprint bigint NOT NULL DEFAULT 0;
CREATE TABLE receipt_charges (task bytea PRIMARY KEY, space text NOT NULL, bytes bigint NOT NULL);

-- Withdrawn indexes whose slices are yet to be deleted.
CREATE TABLE leftovers (digest bytea PRIMARY KEY, due bigint NOT NULL, record bytea NOT NULL);
-- The replay keys of receipts that never expire. They outlive those receipts.
CREATE TABLE spent_keys (key bytea PRIMARY KEY, since bigint NOT NULL);
-- How far the service has come in filling the tables above for the rows that were here before.
ALTER TABLE service ADD COLUMN upgrade bytea;
