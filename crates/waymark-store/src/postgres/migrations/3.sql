-- The indexes of a pack share a place in the chain, and one that waits for a pack is at place 0.
ALTER TABLE indexes
    DROP CONSTRAINT indexes_sequence_key,
    DROP CONSTRAINT indexes_sequence_fkey,
    ADD COLUMN claim_waits boolean NOT NULL DEFAULT false;
CREATE INDEX ON indexes (sequence, number);
CREATE INDEX ON indexes (number) WHERE claim_waits;

ALTER TABLE service ADD COLUMN ration bytea, ADD COLUMN compaction bytea;

-- `stale` is since when a pack has waited to be replaced. Its chunks are under 2^62 + `sequence`.
CREATE TABLE packs (sequence bigint PRIMARY KEY, stale bigint, record bytea NOT NULL);
CREATE INDEX ON packs (stale, sequence) WHERE stale IS NOT NULL;
CREATE TABLE withdrawals (sequence bigint PRIMARY KEY, record bytea NOT NULL);
CREATE TABLE memos (name text PRIMARY KEY, bytes bytea NOT NULL);
