-- Digests and CIDs are binary. A `record` is DAG-CBOR, for values that are only ever read whole.

-- One row. Every write locks it, which is what orders the writes of all nodes.
CREATE TABLE service (
    id text NOT NULL,
    publisher text,
    head bytea,
    surveyed bigint NOT NULL DEFAULT 0,
    entities bigint NOT NULL DEFAULT 0
);
CREATE UNIQUE INDEX service_is_one_row ON service ((true));
INSERT INTO service (id) VALUES (replace(gen_random_uuid()::text, '-', ''));

-- One row: the node that does the background work.
CREATE TABLE lease (holder text NOT NULL, until timestamptz NOT NULL);
INSERT INTO lease VALUES ('', '-infinity');

CREATE TABLE receipts (task bytea PRIMARY KEY, record bytea NOT NULL, written timestamptz NOT NULL DEFAULT now());
CREATE TABLE replays (key bytea PRIMARY KEY, task bytea NOT NULL REFERENCES receipts);
CREATE TABLE revocations (token bytea, revoker text, PRIMARY KEY (token, revoker));
CREATE TABLE spaces (
    space text PRIMARY KEY,
    is_allowed boolean NOT NULL DEFAULT false,
    bytes bigint NOT NULL DEFAULT 0,
    slices bigint NOT NULL DEFAULT 0
);

CREATE TABLE allocations (put bytea PRIMARY KEY, expires bigint NOT NULL, record bytea NOT NULL);
CREATE TABLE holdings (
    space text,
    blob bytea,
    size bigint NOT NULL,
    cause bytea NOT NULL,
    inserted bigint NOT NULL,
    PRIMARY KEY (space, blob)
);
CREATE INDEX ON holdings (blob);
CREATE TABLE claims (space text, blob bytea, record bytea NOT NULL, PRIMARY KEY (space, blob));
CREATE TABLE remotes (blob bytea, space text, record bytea NOT NULL, PRIMARY KEY (blob, space));
CREATE TABLE pieces (blob bytea PRIMARY KEY, piece bytea NOT NULL, commitment bytea);
CREATE INDEX ON pieces (commitment);
-- `claimed` keeps two nodes from deleting one blob, since the slower could take a new copy.
CREATE TABLE garbage (blob bytea PRIMARY KEY, claimed timestamptz NOT NULL DEFAULT '-infinity');
CREATE TABLE epochs (blob bytea PRIMARY KEY, epoch bigint NOT NULL);

CREATE TABLE uploads (space text, root bytea, inserted bigint NOT NULL, updated bigint NOT NULL, PRIMARY KEY (space, root));
CREATE TABLE upload_shards (
    space text,
    root bytea,
    shard bytea,
    PRIMARY KEY (space, root, shard),
    FOREIGN KEY (space, root) REFERENCES uploads
);

-- The primary key is what keeps the chain one line.
CREATE TABLE advertisements (sequence bigint PRIMARY KEY, cid bytea NOT NULL UNIQUE, bytes bytea NOT NULL);
CREATE TABLE signed_claims (cid bytea PRIMARY KEY, bytes bytea NOT NULL);

-- Chunks and slices are loaded before the lock is taken, and so before their index has a row.
CREATE SEQUENCE index_numbers;
CREATE TABLE indexes (
    number bigint PRIMARY KEY,
    digest bytea NOT NULL UNIQUE,
    content bytea NOT NULL,
    -- The place of its latest advertisement, or null while it is withdrawn.
    sequence bigint UNIQUE REFERENCES advertisements,
    record bytea NOT NULL
);
CREATE INDEX ON indexes (content, number);
CREATE TABLE chunks (cid bytea, number bigint, bytes bytea NOT NULL, PRIMARY KEY (cid, number));
CREATE TABLE shards (number bigint, position integer, blob bytea NOT NULL, PRIMARY KEY (number, position));
CREATE TABLE slices (
    digest bytea,
    number bigint,
    start bigint NOT NULL,
    length bigint NOT NULL,
    shard integer NOT NULL,
    PRIMARY KEY (digest, number)
) PARTITION BY HASH (digest);
DO $$ BEGIN
    FOR part IN 0..15 LOOP
        EXECUTE format('CREATE TABLE slices_%s PARTITION OF slices FOR VALUES WITH (MODULUS 16, REMAINDER %s)', part, part);
    END LOOP;
END $$;
-- `pi` is set when the index carries a version of that entity, which pins it.
CREATE TABLE index_holders (number bigint REFERENCES indexes, space text, pi text COLLATE "C", PRIMARY KEY (number, space));
CREATE INDEX ON index_holders (pi) WHERE pi IS NOT NULL;
CREATE TABLE dependents (space text, blob bytea, number bigint REFERENCES indexes, PRIMARY KEY (space, blob, number));

CREATE TABLE indexers (name text PRIMARY KEY, record bytea NOT NULL);
CREATE TABLE progress (name text, sequence bigint, record bytea NOT NULL, PRIMARY KEY (name, sequence));

-- `tip` is null once the entity is removed. The row stays, so that the PI keeps its owner.
CREATE TABLE entities (pi text COLLATE "C" PRIMARY KEY, owner text NOT NULL, tip bigint);
CREATE TABLE versions (
    pi text COLLATE "C" REFERENCES entities,
    ver bigint,
    cid bytea NOT NULL UNIQUE,
    record bytea NOT NULL,
    bytes bytea NOT NULL,
    PRIMARY KEY (pi, ver)
);
CREATE TABLE children (parent text COLLATE "C" REFERENCES entities, child text COLLATE "C", PRIMARY KEY (parent, child));
CREATE INDEX ON children (child);

CREATE TABLE manifests (number bigint PRIMARY KEY REFERENCES indexes, record bytea NOT NULL);
CREATE TABLE dataset_pieces (commitment bytea, dataset bytea, number bigint REFERENCES indexes, PRIMARY KEY (commitment, dataset, number));
