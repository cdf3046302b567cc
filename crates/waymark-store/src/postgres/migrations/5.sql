-- The operator's takedowns, bans and quotas, numbered from 1 with no gaps.
CREATE TABLE rulings (number bigint PRIMARY KEY, record bytea NOT NULL);
ALTER TABLE spaces ADD COLUMN last_write bigint;
