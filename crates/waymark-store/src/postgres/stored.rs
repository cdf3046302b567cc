//! Where the rules' rows are read from. `flush` is the other direction.
//!
//! A query is written for one key, whose parts are `k1` and `k2`. `lookup` runs it for many.

use crate::rules::tables::*;

/// The advisory lock that backups share, and that a deletion needs alone.
pub(super) const BACKUP_LOCK: &str = "hashtext('waymark backups')";
/// A claim on garbage outlasts any deletion, with all its retries.
pub(super) const IS_CLAIMED: &str = "claimed >= now() - interval '5 minutes'";

pub(super) trait Query {
    fn sql() -> &'static str;
}

macro_rules! queries {
    ($($rows:ty => $sql:expr,)*) => {$(
        impl Query for $rows {
            fn sql() -> &'static str {
                static SQL: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| format!($sql));
                &SQL
            }
        }
    )*};
}

/// All that are above an entity. No rule asks this, but it tells whose `Parents` one will.
pub(super) enum Ancestors {}

queries! {
    ChainHead => "SELECT head FROM service WHERE head IS NOT NULL",
    ChainOwner => "SELECT publisher FROM service WHERE publisher IS NOT NULL",
    Commits => "SELECT commits FROM service",
    Runs => "SELECT last_commit FROM runs WHERE run = k1",
    EntityCount => "SELECT entities FROM service",
    Surveyed => "SELECT surveyed FROM service",
    Backups => "SELECT WHERE NOT pg_try_advisory_xact_lock({BACKUP_LOCK})",
    Rations => "SELECT ration FROM service WHERE ration IS NOT NULL",
    Compactions => "SELECT compaction FROM service WHERE compaction IS NOT NULL",
    Packs => "SELECT record FROM packs WHERE sequence = k1",
    PackMembers => "SELECT digest FROM indexes WHERE sequence = k1",
    Withdrawals => "SELECT record FROM withdrawals WHERE sequence = k1",
    Chunks => "SELECT cid, bytes FROM chunks WHERE cid = k1 AND number = k2",

    Receipts => "SELECT record FROM receipts WHERE task = k1",
    Replays => "SELECT task FROM replays WHERE key = k1",
    Usages => "SELECT bytes, slices FROM spaces WHERE space = k1",
    RulingCount => "SELECT coalesce(max(number), 0) FROM rulings",
    LoginRequests => "SELECT login_requests FROM service WHERE login_requests IS NOT NULL",
    Accounts => "SELECT record FROM accounts WHERE account = k1",
    Inboxes => "SELECT record FROM inboxes WHERE audience = k1",
    SpentKeys => "SELECT since FROM spent_keys WHERE key = k1",
    Leftovers => "SELECT record FROM leftovers WHERE digest = k1",
    UpgradeStage => "SELECT upgrade FROM service WHERE upgrade IS NOT NULL",
    Footprints => "SELECT footprint FROM spaces WHERE space = k1",
    ReceiptCharges => "SELECT space, bytes FROM receipt_charges WHERE task = k1",

    Claims => "SELECT record FROM claims WHERE space = k1 AND blob = k2",
    Allocations => "SELECT record FROM allocations WHERE put = k1",
    Holdings => "SELECT blob, size, cause, inserted FROM holdings WHERE space = k1 AND blob = k2",
    BlobHolders => "SELECT space FROM holdings WHERE blob = k1",
    Remotes => "SELECT record FROM remotes WHERE space = k1 AND blob = k2",
    Ailments => "SELECT record FROM ailments WHERE blob = k1",
    Pieces => "SELECT piece FROM pieces WHERE blob = k1",
    Garbage => "SELECT {IS_CLAIMED} FROM garbage WHERE blob = k1",
    Epochs => "SELECT epoch FROM epochs WHERE blob = k1",
    Uploads => "SELECT root, inserted, updated FROM uploads WHERE space = k1 AND root = k2",
    UploadShards => "SELECT shard FROM upload_shards WHERE space = k1 AND root = k2",

    Indexes => "SELECT number, record FROM indexes WHERE digest = k1",
    IndexDigests => "SELECT digest FROM indexes WHERE number = k1",
    IndexesOfRoot => "SELECT number FROM indexes WHERE content = k1",
    IndexBlobs => "SELECT array(SELECT blob FROM shards WHERE number = k1 ORDER BY position)",
    IndexHolds => "SELECT pi FROM index_holders WHERE number = k1 AND space = k2",
    IndexHolders => "SELECT space FROM index_holders WHERE number = k1",
    Dependents => "SELECT number FROM dependents WHERE space = k1 AND blob = k2",
    Lenders => "SELECT lender FROM borrows WHERE space = k1 AND borrower = k2",
    Borrowers => "SELECT borrower FROM borrows WHERE space = k1 AND lender = k2",
    Tenures => "SELECT tenure FROM tenures WHERE space = k1 AND digest = k2",
    BlobMarks => "SELECT is_removed FROM blob_marks WHERE space = k1 AND blob = k2",
    ShardUploads => "SELECT root FROM shard_uploads WHERE space = k1 AND blob = k2",

    Entities => "
        SELECT owner, record
        FROM entities LEFT JOIN versions ON (versions.pi, ver) = (entities.pi, tip)
        WHERE entities.pi = k1",
    Versions => "SELECT record FROM versions WHERE pi = k1 AND ver = k2",
    VersionBlocks => "SELECT cid, bytes FROM versions WHERE cid = k1",
    EntityIndexes => "SELECT number FROM index_holders WHERE pi = k1",
    Parents => "SELECT parent FROM children WHERE child = k1",
    Ancestors => "
        WITH RECURSIVE above (pi) AS (
            SELECT parent FROM children WHERE child = k1
            UNION SELECT parent FROM children JOIN above ON child = above.pi
        )
        SELECT pi FROM above",
}
