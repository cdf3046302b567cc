-- Earlier releases refuse a database that has had this migration.

-- Commits are numbered for the witness. A run is one process's use of the catalog.
ALTER TABLE service ADD COLUMN commits bigint NOT NULL DEFAULT 0;
CREATE TABLE runs (run text PRIMARY KEY, last_commit bigint NOT NULL);

-- Blobs that do not give their bytes. An index that is off the chain for that is at place -1.
CREATE TABLE ailments (blob bytea PRIMARY KEY, record bytea NOT NULL);
CREATE INDEX ON indexes (digest) WHERE sequence = -1;
