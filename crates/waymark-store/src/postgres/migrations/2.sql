-- When the receipt's invocation lapses, or null if it never does.
ALTER TABLE receipts ADD COLUMN expires bigint, DROP COLUMN written;
CREATE INDEX ON receipts (expires) WHERE expires IS NOT NULL;
CREATE INDEX ON replays (task);
CREATE INDEX ON allocations (expires);
