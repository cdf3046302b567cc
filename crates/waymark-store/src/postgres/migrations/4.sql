-- Earlier releases refuse a database that has had this migration.

-- Commits are numbered for the witness. A run is one process's use of the catalog.
ALTER TABLE service ADD COLUMN commits bigint NOT NULL DEFAULT 0;
CREATE TABLE runs (run text PRIMARY KEY, last_commit bigint NOT NULL);
