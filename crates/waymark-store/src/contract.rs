//! What every catalog must do. `tests/run cluster` runs it on a real PostgreSQL too.

mod accounts;

use futures_util::future::try_join_all;
use waymark_ipni::{Advertisement, EntryChunk};

use self::accounts::*;
use crate::{
    fact::{Facts, Portable},
    fixtures::*,
    *,
};

async fn nothing_is_advertised_or_held_on_bytes_that_a_removal_took_meanwhile(
    catalog: &dyn Catalog,
) {
    let shard = index_of(3).shards()[0].clone();
    catalog.note(publication(0, 1, 3).changes).await.unwrap();
    let proven = Publication { changes: Vec::new(), ..publication(1, 1, 3) };
    catalog.remove(removal(2, 1, Unwanted::Blob(shard.clone()))).await.unwrap();
    assert!(
        matches!(catalog.publish(proven).await, Err(StoreError::NotHeld(blob)) if blob == shard)
    );

    let before = catalog.epoch(&shard).await.unwrap();
    assert!(catalog.begin_reclaim(&shard).await.unwrap());
    let during = catalog.epoch(&shard).await.unwrap();
    assert!(catalog.note(vec![hold(2, &shard, during)]).await.is_err());
    catalog.end_reclaim(&shard).await.unwrap();
    assert!(catalog.note(vec![hold(2, &shard, before)]).await.is_err());
    catalog.note(vec![hold(2, &shard, catalog.epoch(&shard).await.unwrap())]).await.unwrap();
    assert!(!catalog.begin_reclaim(&shard).await.unwrap());
}

async fn an_index_is_refused_if_a_removal_took_its_lender_meanwhile(catalog: &dyn Catalog) {
    let lender = index_of(3).digest().clone();
    catalog.publish(publication(1, 1, 3)).await.unwrap();
    // Another space's hold keeps the lender live, and is of no use to the first.
    catalog.publish(publication(2, 2, 3)).await.unwrap();
    let mut proven = publication(3, 1, 2);
    let index = proven.index.digest().clone();
    let lenders = Some(vec![lender.clone()]);
    proven.changes.push(Change::Borrow { space: space(1), index: index.clone(), lenders });
    catalog.remove(removal(4, 1, Unwanted::UnsharedBlob(lender.clone()))).await.unwrap();

    assert!(
        matches!(catalog.publish(proven).await, Err(StoreError::NotLent(gone)) if gone == lender)
    );
    assert_eq!(catalog.index(&space(1), &index).await.unwrap(), None);
}

async fn rows_are_charged_to_their_space_until_they_go(catalog: &dyn Catalog) {
    let quota = Quota { bytes: Some(1 << 20), slices: None };
    let root = *block(0).cid();
    let upload = |task, shards| {
        let shards = (0..shards).map(|number| *block(number).cid()).collect();
        let change = Change::Upload { space: space(1), root, shards, now: 0 };
        Write { quota, ..write(task, 0, vec![change]) }
    };
    let is_refused = |outcome| matches!(outcome, Err(StoreError::TooManyRows(0x10_0000)));
    assert!(is_refused(catalog.commit(upload(1, 4000)).await));
    assert!(is_refused(catalog.publish(Publication { quota, ..publication(2, 1, 9000) }).await));
    let far = Source { url: "x".repeat(4000), offset: 0, length: None, node: None };
    let claims = (0..300).map(|blob| Change::Claim(space(1), digest(blob), vec![far.clone()]));
    assert!(is_refused(catalog.commit(Write { quota, ..write(3, 0, claims.collect()) }).await));
    assert_eq!(catalog.footprint(&space(1)).await.unwrap(), 0);

    // The same upload again has no new rows, but it has a new receipt.
    let with_large_receipt = |task| {
        let mut write = upload(task, 10);
        write.receipt.root = waymark_block::Block::new(0x55, vec![0; 600_000]);
        write.receipt.expires = Some(1);
        write
    };
    catalog.commit(with_large_receipt(4)).await.unwrap();
    assert!(is_refused(catalog.commit(with_large_receipt(5)).await));
    assert_eq!(catalog.usage(&space(1)).await.unwrap(), Usage::default());

    catalog.remove(removal(6, 1, Unwanted::Content { root, with_blobs: false })).await.unwrap();
    catalog.expire(0, 2).await.unwrap();
    assert_eq!(catalog.footprint(&space(1)).await.unwrap(), 0);
}

async fn a_withdrawn_index_loses_its_slices_and_gets_all_back_when_added(catalog: &dyn Catalog) {
    // Two entry chunks, and two writes of slices.
    const SLICES: u64 = 17_000;
    let index = index_of(SLICES).digest().clone();
    let rows = async || {
        let sampled = (0..SLICES).step_by(20).map(digest).collect();
        catalog.places(&index, sampled).await.unwrap().len()
    };
    let unwanted = Unwanted::Content { root: *block(0).cid(), with_blobs: false };
    catalog.publish(publication(1, 1, SLICES)).await.unwrap();
    catalog.remove(removal(2, 1, unwanted.clone())).await.unwrap();
    catalog.run_chore(tidy::Chore::Prune { indexes: vec![index.clone()], now: 6 }).await.unwrap();
    assert!((1..850).contains(&rows().await));

    catalog.publish(publication(3, 1, SLICES)).await.unwrap();
    prune_slices(catalog, i64::MAX).await.unwrap();
    assert_eq!(rows().await, 850);

    catalog.remove(removal(4, 1, unwanted)).await.unwrap();
    prune_slices(catalog, 6).await.unwrap();
    assert_eq!(rows().await, 0);
    assert_eq!(catalog.leftovers(i64::MAX, 1).await.unwrap(), []);
}

async fn a_receipt_that_never_expires_goes_and_its_task_never_runs_again(catalog: &dyn Catalog) {
    let allow = |task, allowed| write(task, 0, vec![Change::Allow(space(1), allowed)]);
    catalog.commit(allow(1, true)).await.unwrap();
    catalog.commit(allow(2, false)).await.unwrap();
    for (now, is_kept) in [(1000, true), (1100, true), (1101, false)] {
        age_receipts(catalog, now, 100).await.unwrap();
        assert_eq!(catalog.receipt(*block(1).cid()).await.unwrap().is_some(), is_kept);
    }
    assert!(matches!(catalog.commit(allow(1, true)).await, Err(StoreError::Spent)));
    assert!(!catalog.is_allowed(&space(1)).await.unwrap());
}

async fn a_replayed_task_returns_its_first_receipt_and_changes_nothing(catalog: &dyn Catalog) {
    let allow = |task, body, allowed| write(task, body, vec![Change::Allow(space(1), allowed)]);
    catalog.commit(allow(1, 10, true)).await.unwrap();
    assert!(catalog.is_allowed(&space(1)).await.unwrap());
    catalog.commit(allow(2, 20, false)).await.unwrap();
    assert_eq!(catalog.commit(allow(1, 30, true)).await.unwrap(), receipt(1, 10));
    assert!(!catalog.is_allowed(&space(1)).await.unwrap());
}

async fn the_chain_keeps_its_key_and_follows_its_address(catalog: &dyn Catalog) {
    let length_after = async |url| {
        catalog.adopt(publisher(1, url), 0).await.unwrap();
        catalog.head().await.unwrap().map_or(0, |head| head.length)
    };
    assert_eq!(length_after("http://127.0.0.1:9").await, 0);
    catalog.publish(publication(1, 1, 3)).await.unwrap();
    assert_eq!(length_after("http://127.0.0.1:1").await, 1);
    assert_eq!(length_after("http://127.0.0.1:2").await, 2);
    assert_eq!(length_after("http://127.0.0.1:2").await, 2);
    let other_key = catalog.adopt(publisher(2, "http://127.0.0.1:2"), 0).await;
    assert!(matches!(other_key, Err(StoreError::WrongIdentity { .. })));
}

async fn of_two_indexes_that_race_for_a_quota_one_wins(catalog: &dyn Catalog) {
    let limited = |task, slices| Publication {
        quota: Quota { bytes: None, slices: Some(3000) },
        ..publication(task, 1, slices)
    };
    let (first, second) =
        tokio::join!(catalog.publish(limited(1, 2000)), catalog.publish(limited(2, 2001)));
    let (winner, refusal) = if first.is_ok() { (2000, second) } else { (2001, first) };
    assert!(matches!(refusal, Err(StoreError::OverQuota { limit: "max-space-slices", .. })));
    catalog.publish(limited(3, winner as u64)).await.unwrap();
    assert_eq!(catalog.usage(&space(1)).await.unwrap().slices, winner as u64);
}

async fn racing_equal_indexes_make_one_advertisement(catalog: &dyn Catalog) {
    let first = publication(1, 1, 40_000);
    let second = publication(2, 2, 40_000);
    let (first, second) = tokio::join!(catalog.publish(first), catalog.publish(second));
    assert_eq!((first.unwrap(), second.unwrap()), (receipt(1, 0), receipt(2, 0)));
    let head = catalog.head().await.unwrap().unwrap();
    assert_eq!(head.length, 1);
    let advertisement =
        Advertisement::verify(&catalog.chain_block(head.cid).await.unwrap().unwrap()).unwrap();
    let mut next = Some(advertisement.entries());
    let mut entries = 0;
    while let Some(cid) = next {
        let chunk = EntryChunk::decode(&catalog.chain_block(cid).await.unwrap().unwrap()).unwrap();
        next = chunk.next;
        entries += chunk.entries.len();
    }
    assert_eq!(entries, 40_000);
    let index = index_of(40_000);
    assert_eq!(catalog.shards(index.digest(), 9).await.unwrap(), index.shards());
    for (holder, expected) in [(1, vec![56]), (2, vec![56]), (3, vec![])] {
        let places = catalog.locate(&digest(7), Some(&space(holder)), 9).await.unwrap();
        assert_eq!(places.iter().map(|place| place.location.offset).collect::<Vec<_>>(), expected);
    }
}

async fn concurrent_writes_leave_one_line_of_advertisements(catalog: &dyn Catalog) {
    try_join_all((1..=24).map(|count| catalog.publish(publication(count, 1, count))))
        .await
        .unwrap();
    try_join_all([3, 4].map(|count| {
        catalog.remove(removal(100 + count, 1, Unwanted::Blob(index_of(count).digest().clone())))
    }))
    .await
    .unwrap();
    let mut next = catalog.head().await.unwrap().map(|head| head.cid);
    for place in (1..=26).rev() {
        assert_eq!(catalog.sequence(next.unwrap()).await.unwrap(), Some(place));
        next = Advertisement::verify(&catalog.chain_block(next.unwrap()).await.unwrap().unwrap())
            .unwrap()
            .previous();
    }
    assert_eq!((next, catalog.timeline(Page::first(99)).await.unwrap().len()), (None, 22));
    assert_eq!(catalog.locate(&digest(2), None, 99).await.unwrap().len(), 20);
    assert_eq!(catalog.usage(&space(1)).await.unwrap().slices, 300 - 7);
}

async fn a_blob_goes_only_with_the_last_of_many_holders(catalog: &impl Inspected) {
    let holders = 1..=2 * rules::FEW as u8;
    let shard = index_of(3).shards()[0].clone();
    for holder in holders.clone() {
        catalog.publish(publication(holder.into(), holder, 3)).await.unwrap();
    }
    let leave = |holder: u8| {
        catalog.remove(removal(100 + u64::from(holder), holder, Unwanted::Blob(shard.clone())))
    };
    // Whichever of them a first look finds, all of those leave before one of these two does.
    for last in [*holders.start(), *holders.end()] {
        let others = holders.clone().filter(|holder| *holder != last);
        let others = others.map(|holder| {
            let task = 1000 * u64::from(last) + u64::from(holder);
            catalog.remove(removal(task, holder, Unwanted::Blob(shard.clone())))
        });
        assert!(in_one_group(catalog, others.collect()).await.iter().all(Result::is_ok));
        assert_eq!(catalog.garbage(9).await.unwrap(), []);
        assert_eq!(catalog.head().await.unwrap().unwrap().length, 1);
        for holder in holders.clone() {
            let task = 1000 * u64::from(last) + 500 + u64::from(holder);
            catalog.publish(publication(task, holder, 3)).await.unwrap();
        }
    }
    assert!(in_one_group(catalog, holders.map(leave).collect()).await.iter().all(Result::is_ok));
    assert_eq!(catalog.garbage(9).await.unwrap(), [shard]);
    assert_eq!(catalog.head().await.unwrap().unwrap().length, 2);
}

async fn claims_about_overlong_digests_harm_no_other_write(catalog: &impl Inspected) {
    let claim = |last: u8| {
        let inline = [&[0, 200, 1][..], &[7; 199], &[last]].concat();
        vec![Change::Claim(space(1), waymark_block::Digest::new(inline).unwrap(), Vec::new())]
    };
    let writes = [claim(1), claim(2), vec![Change::Allow(space(2), true)]];
    let outcomes = in_one_group(catalog, writes.map(|each| catalog.note(each)).into()).await;
    assert!(outcomes.iter().all(Result::is_ok));
    assert!(catalog.is_allowed(&space(2)).await.unwrap());
}

async fn a_late_note_undoes_no_earlier_one(catalog: &dyn Catalog) {
    let blob = waymark_block::Digest::sha256(b"blob");
    let pieces = [1, 2].map(|byte| waymark_dag::piece::Commitment([byte; 32]).to_cid());
    for (piece, sequence) in pieces.into_iter().zip([5, 3]) {
        let changes = vec![Change::Piece(blob.clone(), piece), Change::Surveyed(sequence)];
        catalog.note(changes).await.unwrap();
    }
    assert_eq!(catalog.piece(&blob).await.unwrap(), Some(pieces[0]));
    assert_eq!(catalog.surveyed().await.unwrap(), 5);
}

async fn a_sweep_takes_only_what_has_expired(catalog: &dyn Catalog) {
    for (task, expires) in [(1, Some(10)), (2, Some(20)), (3, None)] {
        let put = *block(task).cid();
        let size = 1;
        let allocation = Allocation {
            put,
            accept: put,
            cause: put,
            space: space(1),
            digest: digest(task),
            size,
            expires: task as i64,
            dialect: Default::default(),
        };
        let mut write = write(task, 0, vec![Change::Allocate(Box::new(allocation))]);
        write.receipt.expires = expires;
        catalog.commit(write).await.unwrap();
    }
    assert_eq!(catalog.expire(3, 20).await.unwrap(), 3);
    for (task, has_receipt, is_open) in [(1, false, false), (2, true, false), (3, true, true)] {
        let cid = *block(task).cid();
        assert_eq!(catalog.receipt(cid).await.unwrap().is_some(), has_receipt);
        assert_eq!(catalog.replay(&digest(task)).await.unwrap().is_some(), has_receipt);
        assert_eq!(catalog.allocation(cid).await.unwrap().is_some(), is_open);
    }
    assert_eq!(catalog.expire(i64::MAX, i64::MAX).await.unwrap(), 2);
    assert!(catalog.replay(&digest(3)).await.unwrap().is_some());
}

async fn no_blob_is_deleted_while_a_backup_runs(catalog: &dyn Catalog) {
    let shard = index_of(3).shards()[0].clone();
    catalog.publish(publication(1, 1, 3)).await.unwrap();
    let (unheard, _) = tokio::sync::mpsc::channel(1);
    assert!(catalog.export(Facts(unheard)).await.is_err());
    let (facts, _unread) = tokio::sync::mpsc::channel(999);
    let reprieve = catalog.export(Facts(facts)).await.unwrap();
    catalog.remove(removal(2, 1, Unwanted::Blob(shard.clone()))).await.unwrap();
    assert_eq!(catalog.garbage(9).await.unwrap(), []);
    assert!(!catalog.begin_reclaim(&shard).await.unwrap());

    drop(reprieve);
    eventually(async || catalog.begin_reclaim(&shard).await.unwrap()).await;
}

async fn an_import_goes_on_where_the_export_stopped(catalog: &dyn Catalog) {
    let folder = tempfile::TempDir::new().unwrap();
    let original = EmbeddedCatalog::open_fjall(folder.path()).unwrap();
    original.adopt(publisher(1, "http://127.0.0.1:1"), 0).await.unwrap();
    for (task, holder, slices) in [(1, 1, 5000), (2, 2, 5000), (3, 1, 3)] {
        original.publish(publication(task, holder, slices)).await.unwrap();
    }
    original.remove(removal(4, 1, Unwanted::Blob(index_of(3).digest().clone()))).await.unwrap();
    let copy = async || {
        let (facts, exported) = tokio::sync::mpsc::channel(1);
        tokio::join!(original.export(Facts(facts)), catalog.import(exported)).1
    };
    copy().await.unwrap();
    assert!(matches!(copy().await, Err(StoreError::NotEmpty)));

    let mut ends = Vec::new();
    for each in [&original, catalog] {
        each.publish(publication(5, 1, 4)).await.unwrap();
        each.publish(publication(6, 2, 3)).await.unwrap();
        each.remove(removal(7, 1, Unwanted::Blob(index_of(5000).digest().clone()))).await.unwrap();
        ends.push((
            each.head().await.unwrap(),
            each.timeline(Page::first(9)).await.unwrap(),
            each.locate(&digest(2), None, 9).await.unwrap(),
            each.usage(&space(1)).await.unwrap(),
            each.replay(&digest(1)).await.unwrap(),
        ));
    }
    assert_eq!((&ends[0], ends[0].2.len()), (&ends[1], 3));
}

async fn a_takedown_reaches_every_space_and_a_purge_only_one(catalog: &dyn Catalog) {
    let publisher = publisher(1, "http://127.0.0.1:1");
    // Both indexes have block 0 as their root.
    for (task, holder, slices) in [(1, 1, 3), (2, 2, 3), (3, 2, 4), (4, 3, 4)] {
        catalog.publish(publication(task, holder, slices)).await.unwrap();
    }
    let purged = purge(catalog, &publisher, &space(2), 7).await.unwrap();
    assert_eq!((Vec::from_iter(purged.spaces), purged.bytes), (vec![space(2)], 4));
    assert_eq!(catalog.usage(&space(2)).await.unwrap(), Usage::default());
    assert_eq!(catalog.locate(&digest(0), None, 9).await.unwrap().len(), 2);

    let folder = tempfile::TempDir::new().unwrap();
    let blobs = DiskBlobs::open(folder.path()).unwrap();
    let inner =
        take_down(catalog, &blobs, &publisher, &digest(1), index_of(3).shards(), 7).await.unwrap();
    assert!(inner.spaces.is_empty());
    let evicted = take_down(catalog, &blobs, &publisher, &digest(0), &[], 7).await.unwrap();
    assert_eq!(evicted.spaces, [space(1), space(3)].into());
    assert_eq!(catalog.locate(&digest(1), None, 9).await.unwrap(), []);
    assert_eq!(catalog.next_blob(None).await.unwrap(), None);
    assert_eq!(catalog.withdrawals(Page::first(9)).await.unwrap().len(), 2);
}

async fn spaces_and_rulings_are_listed_and_imported(catalog: &dyn Catalog) {
    let folder = tempfile::TempDir::new().unwrap();
    let original = EmbeddedCatalog::open_fjall(folder.path()).unwrap();
    let ban = |time| Ruling { time, order: Order::Ban(space(3)) };
    original.publish(publication(1, 1, 3)).await.unwrap();
    original.note(vec![Change::Allow(space(2), true), Change::Rule(ban(2))]).await.unwrap();
    let (facts, exported) = tokio::sync::mpsc::channel(1);
    tokio::join!(original.export(Facts(facts)), catalog.import(exported)).1.unwrap();
    catalog.note(vec![Change::Rule(ban(1))]).await.unwrap();

    assert_eq!(catalog.rulings(0).await.unwrap(), [ban(2), ban(1)]);
    assert_eq!(catalog.rulings(1).await.unwrap(), [ban(1)]);
    let mut listed = catalog.spaces(None, 2).await.unwrap();
    listed.extend(catalog.spaces(Some(listed[1].space.clone()), 2).await.unwrap());
    assert_eq!(listed.len(), 3);
    for (number, expected) in
        [(1, (false, 2, Some(5))), (2, (true, 0, None)), (3, (false, 0, None))]
    {
        let record = catalog.space(&space(number)).await.unwrap();
        assert_eq!((record.is_allowed, record.usage.bytes, record.last_write), expected);
        assert!(listed.contains(&record));
    }
}

macro_rules! on_every_catalog {
    ($($case:ident),*) => {$(
        mod $case {
            use super::*;

            #[tokio::test]
            async fn fjall() {
                let folder = tempfile::TempDir::new().unwrap();
                super::$case(&EmbeddedCatalog::open_fjall(folder.path()).unwrap()).await;
            }

            #[tokio::test]
            #[cfg(feature = "sled")]
            async fn sled() {
                let folder = tempfile::TempDir::new().unwrap();
                super::$case(&EmbeddedCatalog::open_sled(folder.path()).unwrap()).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn postgres() {
                let url = new_database(stringify!($case)).await;
                super::$case(&PostgresCatalog::open(&url).await.unwrap()).await;
            }
        }
    )*};
}

on_every_catalog!(
    nothing_is_advertised_or_held_on_bytes_that_a_removal_took_meanwhile,
    an_index_is_refused_if_a_removal_took_its_lender_meanwhile,
    rows_are_charged_to_their_space_until_they_go,
    a_withdrawn_index_loses_its_slices_and_gets_all_back_when_added,
    a_receipt_that_never_expires_goes_and_its_task_never_runs_again,
    a_replayed_task_returns_its_first_receipt_and_changes_nothing,
    the_chain_keeps_its_key_and_follows_its_address,
    of_two_indexes_that_race_for_a_quota_one_wins,
    racing_equal_indexes_make_one_advertisement,
    concurrent_writes_leave_one_line_of_advertisements,
    a_blob_goes_only_with_the_last_of_many_holders,
    claims_about_overlong_digests_harm_no_other_write,
    a_late_note_undoes_no_earlier_one,
    a_sweep_takes_only_what_has_expired,
    no_blob_is_deleted_while_a_backup_runs,
    an_import_goes_on_where_the_export_stopped,
    a_takedown_reaches_every_space_and_a_purge_only_one,
    spaces_and_rulings_are_listed_and_imported,
    racing_logins_and_spaces_stop_at_their_bounds,
    strangers_cannot_fill_the_room_for_an_accounts_own_delegations,
    accounts_and_their_delegations_are_imported
);
