//! What every catalog must do for logins.

use futures_util::future::join_all;
use waymark_block::{Cid, codec};
use waymark_ucan::{Account, v09::Session};

use crate::{
    fact::{Facts, Portable},
    fixtures::*,
    *,
};

fn account() -> Account {
    "ada@example.org".parse().unwrap()
}

fn cid(number: u8) -> Cid {
    waymark_block::Digest::sha256(&[number]).to_cid(codec::DAG_CBOR).unwrap()
}

async fn apply(catalog: &dyn Catalog, change: AccountChange) -> Result<()> {
    catalog.note(vec![Change::Account(Box::new(change))]).await
}

fn ask(number: u8, now: i64) -> AccountChange {
    let session = Session {
        account: account(),
        agent: space(1),
        request: cid(number),
        abilities: Vec::new(),
    };
    AccountChange::Ask { request: LoginRequest { session, expires: now + 10 }, maximum: 3, now }
}

fn provide(number: u8) -> AccountChange {
    AccountChange::Provide { account: account(), space: space(number), maximum: 3 }
}

fn keep(number: u8, of_space: u8, bytes: usize, void: &[u8]) -> AccountChange {
    let delegation =
        KeptDelegation { cid: cid(number), space: space(of_space), car: vec![7; bytes] };
    let void = void.iter().copied().map(cid).collect();
    AccountChange::Keep { audience: account().into(), delegation, void }
}

pub(super) async fn racing_logins_and_spaces_stop_at_their_bounds(catalog: &dyn Catalog) {
    let asked = join_all((1..=8).map(|number| apply(catalog, ask(number, 0)))).await;
    let refused = asked.iter().filter(|asked| matches!(asked, Err(StoreError::TooManyLogins(3))));
    assert_eq!(refused.count(), 5);
    let waiting = catalog.login_requests().await.unwrap();
    let again = AccountChange::Ask { request: waiting[0].clone(), maximum: 3, now: 1 };
    apply(catalog, again).await.unwrap();
    apply(catalog, AccountChange::Dismiss(vec![waiting[1].session.request])).await.unwrap();
    assert_eq!(catalog.login_requests().await.unwrap(), [waiting[0].clone(), waiting[2].clone()]);
    apply(catalog, ask(9, 10)).await.unwrap();
    assert_eq!(catalog.login_requests().await.unwrap().len(), 1);

    join_all((1..=8).map(|number| apply(catalog, provide(number)))).await;
    let spaces = catalog.spaces_of(&account()).await.unwrap();
    assert_eq!(spaces.len(), 3);
    for number in 1..=8 {
        let is_listed = spaces.contains(&space(number));
        assert_eq!(apply(catalog, provide(number)).await.is_ok(), is_listed);
        assert_eq!(catalog.is_allowed(&space(number)).await.unwrap(), is_listed);
    }
}

pub(super) async fn strangers_cannot_fill_the_room_for_an_accounts_own_delegations(
    catalog: &dyn Catalog,
) {
    let footprint = async |number| catalog.footprint(&space(number)).await.unwrap();
    apply(catalog, provide(1)).await.unwrap();
    for _ in 0..2 {
        apply(catalog, keep(1, 2, 256 << 10, &[])).await.unwrap();
        assert_eq!(footprint(2).await, 512 + (256 << 10));
    }
    let refused = apply(catalog, keep(2, 3, 1, &[])).await;
    assert!(matches!(refused, Err(StoreError::TooManyDelegations(_))));
    assert_eq!(footprint(3).await, 0);
    apply(catalog, keep(3, 1, 1000, &[])).await.unwrap();

    apply(catalog, keep(2, 3, 1, &[1])).await.unwrap();
    assert_eq!([footprint(2).await, footprint(3).await], [0, 513]);
    let kept = catalog.kept_for(account().did()).await.unwrap();
    assert_eq!(Vec::from_iter(kept.iter().map(|kept| kept.cid)), [cid(3), cid(2)]);
}

pub(super) async fn accounts_and_their_delegations_are_imported(catalog: &dyn Catalog) {
    let [first, last] = [(); 2].map(|()| tempfile::TempDir::new().unwrap());
    let original = EmbeddedCatalog::open_fjall(first.path()).unwrap();
    for change in [provide(1), keep(1, 1, 10, &[]), keep(2, 2, 20, &[])] {
        apply(&original, change).await.unwrap();
    }
    let (facts, exported) = tokio::sync::mpsc::channel(1);
    tokio::join!(original.export(Facts(facts)), catalog.import(exported)).1.unwrap();
    let copy = EmbeddedCatalog::open_fjall(last.path()).unwrap();
    let (facts, exported) = tokio::sync::mpsc::channel(1);
    tokio::join!(catalog.export(Facts(facts)), copy.import(exported)).1.unwrap();

    assert_eq!(copy.accounts().await.unwrap()[0].spaces, [space(1)]);
    assert_eq!(catalog.accounts().await.unwrap(), copy.accounts().await.unwrap());
    let kept = copy.kept_for(account().did()).await.unwrap();
    assert_eq!((kept.len(), &kept), (2, &original.kept_for(account().did()).await.unwrap()));
}
