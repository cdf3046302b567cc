//! `upload/*`: a space's own list of what it uploaded. It is bookkeeping, and advertises nothing.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::Cid;
use waymark_store::{BlobStore, Catalog, Change, Page, Upload, Wholeness, WholenessCheck};
use waymark_ucan::{Arguments, Authorized, Did};

use super::{Outcome, paging};
use crate::{
    Failure, Fault, Refusal, RefusalName,
    arguments::{MAX_PAGE_SIZE, optional, required},
    clock::Clock,
    timestamp,
};

/// Bounds the shard links in one answer of `upload/list`, whatever its page size.
const MAX_LISTED_SHARDS: usize = 50_000;
/// Bounds the walks of partial DAGs for one answer of `upload/list`.
const MAX_STATE_READS: u64 = 4096;

pub(super) async fn add(clock: &Clock, call: &Authorized) -> Result<Outcome, Failure> {
    let root = required(call, "root")?;
    let shards: Vec<Cid> = optional(call, "shards")?.unwrap_or_default();
    let value = ipld!({"root": root, "shards": links(&shards)});
    let change = Change::Upload { space: call.subject().clone(), root, shards, now: clock.now() };
    Ok(Outcome::Write(value.into(), vec![change]))
}

pub(super) async fn get(catalog: &dyn Catalog, call: &Authorized) -> Result<Outcome, Failure> {
    let upload = listed(catalog, call).await?;
    Ok(Outcome::Read(describe(catalog, call.subject(), &upload, MAX_LISTED_SHARDS).await?))
}

pub(super) async fn list(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let page: Page<Cid> = paging::requested(call, 20)?;
    let wants_state = optional(call, "state")?.unwrap_or(false);
    let mut check = WholenessCheck::new(catalog, blobs, MAX_STATE_READS);
    let uploads = catalog.uploads(call.subject(), page.clone()).await?;
    let mut rows = Vec::new();
    for upload in &uploads {
        let max_shards = MAX_LISTED_SHARDS / uploads.len();
        let mut row = describe(catalog, call.subject(), upload, max_shards).await?;
        if wants_state && let Ipld::Map(fields) = &mut row {
            add_state(fields, &check.of_root(call.subject(), upload.root).await?);
        }
        rows.push((upload.root, row));
    }
    Ok(Outcome::Read(paging::answer(&page, rows)))
}

pub(super) async fn list_shards(
    catalog: &dyn Catalog,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let page: Page<Cid> = paging::requested(call, MAX_PAGE_SIZE)?;
    let root = listed(catalog, call).await?.root;
    let shards = catalog.upload_shards(call.subject(), root, page.clone()).await?;
    Ok(Outcome::Read(paging::answer(
        &page,
        shards.into_iter().map(|shard| (shard, shard.into())).collect(),
    )))
}

async fn listed(catalog: &dyn Catalog, call: &Authorized) -> Result<Upload, Failure> {
    let root: Cid = required(call, "root")?;
    let not_found = || {
        Refusal::new(RefusalName::UploadNotFound, format!("the space lists no upload {root}"))
            .with("root", root)
    };
    Ok(catalog.upload(call.subject(), root).await?.ok_or_else(not_found)?)
}

/// `shards` is left out rather than cut short. `upload/shard/list` has them all.
async fn describe(
    catalog: &dyn Catalog,
    space: &Did,
    upload: &Upload,
    max_shards: usize,
) -> Result<Ipld, Fault> {
    let shards = catalog.upload_shards(space, upload.root, Page::first(max_shards + 1)).await?;
    let mut fields = ipld!({
        "root": upload.root,
        "insertedAt": timestamp(upload.inserted),
        "updatedAt": timestamp(upload.updated),
    });
    if shards.len() <= max_shards
        && let Ipld::Map(fields) = &mut fields
    {
        fields.insert("shards".to_owned(), links(&shards));
    }
    Ok(fields)
}

fn add_state(fields: &mut Arguments, wholeness: &Wholeness) {
    let state = match wholeness {
        Wholeness::Whole => "published",
        Wholeness::Unchecked => "unchecked",
        Wholeness::Lacks(_) => "incomplete",
        Wholeness::Unpublished => "unpublished",
    };
    fields.insert("state".to_owned(), state.into());
    if let Wholeness::Lacks(block) = wholeness
        && let Ok(block) = block.to_cid()
    {
        fields.insert("missing".to_owned(), block.into());
    }
}

fn links(cids: &[Cid]) -> Ipld {
    Ipld::List(cids.iter().map(Ipld::from).collect())
}
