//! Whether the first result of a write is still true when the write is sent again.
//!
//! A replay must not run, since anyone who saw it could then undo later writes. It must not say `ok`
//! of what has been undone either. Each check looks at the catalog as it is now, so it also holds for
//! the receipts of earlier releases.

use std::collections::BTreeSet;

use ipld_core::ipld::Ipld;
use waymark_block::{Cid, Digest};
use waymark_store::{Catalog, Page, StoredReceipt};
use waymark_ucan::{Did, Invocation, Limits, Receipt};

use super::{
    access::Links,
    blob,
    conclusion::{Put, concluded_receipt},
    forge, index, partial_dags, takedown, usage,
};
use crate::{
    Failure, Refusal, RefusalName,
    accounts::Accounts,
    arguments::{Argument, optional, required},
    clock::Clock,
    identity::{LOCATION, from_stored},
    remote::{Claim, Remote},
    rulings::Rulings,
};

/// Bounds the reads that look for the space's index among all those of a root.
const MAX_INDEXES: usize = 100;

/// Refuses the replay `call` if what `first` says has been undone.
pub(crate) async fn check(
    catalog: &dyn Catalog,
    remote: &Remote,
    rulings: &Rulings,
    accounts: &Accounts,
    clock: &Clock,
    call: &Invocation,
    first: &StoredReceipt,
) -> Result<(), Failure> {
    let replay = Replay { catalog, call, first: from_stored(first.clone())? };
    let space = call.subject();
    // A restore puts a later ban back beside an earlier allowance.
    let is_allowed = |space| async move {
        Ok::<_, Failure>(!rulings.is_banned(&space) && catalog.is_allowed(&space).await?)
    };
    let stands = match call.ability() {
        "space/blob/add" | "blob/add" => replay.blob_is_added(clock).await?,
        "space/index/add" | "index/add" => {
            catalog.index(space, &index::named(call)?).await?.is_some()
        }
        "space/index/replace" => catalog.index(space, &index::named(call)?).await?.is_none(),
        "upload/add" => replay.upload_is_listed().await?,
        "space/blob/remove" => replay.blob_is_removed().await?,
        "blob/remove" => replay.blob_is_removed().await? && replay.blob_is_unindexed().await?,
        "upload/remove" | "space/content/remove" => replay.content_is_removed().await?,
        "space/entity/remove" => catalog.standing(&required(call, "pi")?).await?.tip.is_none(),
        "ucan/conclude" => replay.concluded_blobs_are_held(&remote.limits.message).await?,
        LOCATION => match Claim::of_token(remote, call) {
            Ok(Claim { blob, space: Some(space), sources }) => {
                catalog.claimed_sources(&space, &blob).await? == sources
            }
            _ => false,
        },
        "waymark/space/allow" => is_allowed(required(call, "space")?).await?,
        "waymark/space/disallow" => !is_allowed(required(call, "space")?).await?,
        "provider/add" => is_allowed(required(call, "consumer")?).await?,
        "access/delegate" => replay.delegations_are_kept(accounts).await?,
        "waymark/account/import" => match replay.field("space").and_then(Did::read) {
            Some(space) => is_allowed(space).await?,
            None => false,
        },
        "waymark/account/approve" => {
            let request = replay.field("request").and_then(Cid::read);
            let sessions = accounts.sessions_of(&required(call, "account")?).await?;
            sessions.iter().any(|session| Some(session.request) == request)
        }
        "waymark/space/purge" => rulings.purge_of(&required(call, "space")?).is_some(),
        "waymark/space/partial-dags" => partial_dags::change(rulings, call)?.is_none(),
        "waymark/space/quota" => usage::change(rulings, call)?.is_none(),
        "waymark/content/remove" => rulings.takedown_of(&takedown::named(call)?).is_some(),
        "waymark/content/permit" => rulings.takedown_of(&takedown::named(call)?).is_none(),
        "waymark/context/withdraw" => replay.context_is_withdrawn().await?,
        // Nothing undoes a revocation, a piece's record, an abort, a compaction or a repeated advertisement.
        _ => true,
    };
    if stands {
        return Ok(());
    }
    let message = format!(
        "this {} repeats task {}, whose effect has since been undone; send it with a new nonce",
        call.ability(),
        first.task
    );
    Err(Refusal::new(RefusalName::ReplayUndone, message).with("task", first.task).into())
}

struct Replay<'a> {
    catalog: &'a dyn Catalog,
    call: &'a Invocation,
    first: Receipt,
}

impl Replay<'_> {
    /// It is held, or its address still takes the bytes.
    async fn blob_is_added(&self, clock: &Clock) -> Result<bool, Failure> {
        let blob = required(self.call, "blob.digest")?;
        let mut awaits_bytes = false;
        // The receipt is read before the holding, since a PUT commits both at once.
        if let Some(allocation) = blob::allocation_of(self.catalog, &self.first).await? {
            awaits_bytes = clock.now() < allocation.expires
                && self.catalog.receipt(allocation.accept).await?.is_none();
        }
        Ok(awaits_bytes || self.wants_blob(&blob).await?)
    }

    async fn upload_is_listed(&self) -> Result<bool, Failure> {
        let space = self.call.subject();
        let root = required(self.call, "root")?;
        let shards: Vec<Cid> = optional(self.call, "shards")?.unwrap_or_default();
        if self.catalog.upload(space, root).await?.is_none() {
            return Ok(false);
        }
        let listed = BTreeSet::from_iter(
            self.catalog.upload_shards(space, root, Page::first(usize::MAX)).await?,
        );
        Ok(shards.iter().all(|shard| listed.contains(shard)))
    }

    async fn blob_is_removed(&self) -> Result<bool, Failure> {
        let blob = required(self.call, "digest")?;
        if optional(self.call, "ifUnused")? == Some(true) && self.field("kept").is_some() {
            return Ok(true);
        }
        Ok(!self.wants_blob(&blob).await? && !self.wants_any(self.dropped_indexes()).await?)
    }

    /// Forge's receipt does not name the indexes that went, and one of a blob elsewhere can come back alone.
    async fn blob_is_unindexed(&self) -> Result<bool, Failure> {
        let blob = required(self.call, "digest")?;
        Ok(self.field("kept").is_some()
            || self.catalog.dependents(self.call.subject(), &blob).await?.is_empty())
    }

    async fn content_is_removed(&self) -> Result<bool, Failure> {
        let root: Cid = required(self.call, "root")?;
        for root in [root.into_v1().ok(), Cid::new_v0(*root.hash()).ok()].into_iter().flatten() {
            if self.catalog.upload(self.call.subject(), root).await?.is_some() {
                return Ok(false);
            }
        }
        let digest = Digest::of(&root);
        let mut indexes = self.dropped_indexes();
        for index in self.catalog.indexes_of(&digest, MAX_INDEXES).await? {
            if index.removal.is_none() && Digest::of(&index.content) == digest {
                indexes.push(index.digest);
            }
        }
        Ok(!self.wants_any(indexes).await?)
    }

    async fn context_is_withdrawn(&self) -> Result<bool, Failure> {
        let Some(context) = optional::<Digest>(self.call, "context").ok().flatten() else {
            return Ok(true);
        };
        let mut indexes = self.catalog.indexes_of(&context, 0).await?.into_iter();
        Ok(indexes.all(|index| index.removal.is_some() || index.is_packed() || index.is_waiting()))
    }

    async fn delegations_are_kept(&self, accounts: &Accounts) -> Result<bool, Failure> {
        let Links(links) = required(self.call, "delegations")?;
        for link in links {
            match self.call.bundle().v09_token(&link) {
                Ok(token) if accounts.is_kept(&token).await? => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    async fn concluded_blobs_are_held(&self, limits: &Limits) -> Result<bool, Failure> {
        let receipts = if forge::conclude::is_batch(self.call) {
            forge::conclude::paid_receipts(self.call, limits)?
        } else {
            vec![concluded_receipt(self.call, "receipt", &required(self.call, "receipt")?)?]
        };
        for receipt in receipts {
            if let Some(put) = Put::of(self.catalog, &receipt).await?
                && !put.is_held(self.catalog).await?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn wants_blob(&self, blob: &Digest) -> Result<bool, Failure> {
        let space = self.call.subject();
        Ok(self.catalog.holding(space, blob).await?.is_some()
            && !self.catalog.is_only_kept(space, blob).await?)
    }

    async fn wants_any(&self, indexes: Vec<Digest>) -> Result<bool, Failure> {
        for index in indexes {
            if self.catalog.index(self.call.subject(), &index).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn dropped_indexes(&self) -> Vec<Digest> {
        let links = self.field("indexes").into_iter().flat_map(Ipld::iter);
        links
            .filter_map(|link| Cid::try_from(link.clone()).ok())
            .map(|cid| Digest::of(&cid))
            .collect()
    }

    fn field(&self, name: &str) -> Option<&Ipld> {
        self.first.result().ok()?.get(name).ok()?
    }
}
