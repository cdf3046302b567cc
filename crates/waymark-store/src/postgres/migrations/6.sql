-- The spaces of each account, and the delegations that are kept for each account or agent.
CREATE TABLE accounts (account text PRIMARY KEY, record bytea NOT NULL);
CREATE TABLE inboxes (audience text PRIMARY KEY, record bytea NOT NULL);
ALTER TABLE service ADD COLUMN login_requests bytea;
