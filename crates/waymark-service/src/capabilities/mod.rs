//! The abilities that the service provides. A handler gets an invocation that is already
//! authorised and admitted.

mod access;
mod account;
mod advertise;
mod blob;
mod compact;
mod conclusion;
mod filecoin;
pub(crate) mod forge;
mod index;
mod location;
mod manifest;
mod outcome;
mod paging;
mod partial_dags;
mod provision;
mod putter;
mod remove;
mod removed;
pub(crate) mod replay;
mod report;
mod reuse;
mod revoke;
mod rootless;
mod space;
mod takedown;
mod unknown;
mod upload;
mod usage;
mod withdraw;

use futures_util::{FutureExt, future::BoxFuture};
use waymark_block::Digest;
use waymark_ucan::Invocation;

pub(crate) use self::outcome::Outcome;
use crate::{
    Failure, Refusal,
    admission::{
        Call, Scope,
        Scope::{Anyone, Holder, Operator, Space},
    },
    identity::LOCATION,
    parts::Parts,
};

/// Each row has an ability's names, what it may be invoked on, and its handler with the parts that it uses.
static ABILITIES: &[Ability] = &[
    Ability::new(&["space/index/add", "index/add"], Space, |parts, call| {
        index::add(&parts.gate, &parts.bar, &parts.remote, &parts.writing, call).boxed()
    })
    .briefed_on(index::named),
    Ability::new(&["space/index/find"], Space, |parts, call| {
        reuse::find_indexes(&*parts.catalog, &parts.bar, &parts.health, call).boxed()
    }),
    Ability::new(&["space/index/replace"], Holder, |parts, call| {
        remove::replaced(&*parts.catalog, &parts.writing, call).boxed()
    }),
    Ability::new(&["space/block/find"], Space, |parts, call| {
        reuse::find_blocks(&*parts.catalog, &parts.bar, &parts.health, call).boxed()
    }),
    Ability::new(&["space/blob/add"], Space, |parts, call| {
        blob::add(&parts.identity, &parts.writing, call).boxed()
    }),
    // Deployed clients send the second name.
    Ability::new(&["space/blob/get", "space/blob/get/0/1"], Holder, |parts, call| {
        blob::get(&*parts.catalog, call).boxed()
    }),
    Ability::new(&["space/blob/list"], Holder, |parts, call| {
        blob::list(&*parts.catalog, call).boxed()
    }),
    Ability::new(&["blob/add"], Space, |parts, call| {
        forge::blob::add(&parts.identity, &parts.writing, call).boxed()
    }),
    Ability::new(&["blob/list"], Holder, |parts, call| {
        forge::blob::list(&*parts.catalog, call).boxed()
    }),
    Ability::new(&["blob/abort"], Holder, |parts, call| {
        forge::blob::abort(&*parts.catalog, &parts.identity, call).boxed()
    }),
    Ability::new(&["space/blob/remove", "blob/remove"], Holder, |parts, call| {
        remove::blob(&*parts.catalog, &parts.gate, &parts.writing, call).boxed()
    }),
    Ability::new(&["upload/remove"], Holder, |parts, call| {
        remove::upload(&parts.writing, call).boxed()
    }),
    Ability::new(&["space/content/remove"], Holder, |parts, call| {
        remove::content(&parts.writing, call).boxed()
    }),
    Ability::new(&["space/entity/remove"], Holder, |parts, call| {
        remove::entity(&parts.writing, call).boxed()
    }),
    Ability::new(&["space/manifest/list"], Holder, |parts, call| {
        manifest::list(&parts.manifests, call).boxed()
    }),
    Ability::new(&["waymark/index/advertise"], Operator, |parts, call| {
        advertise::again(&*parts.catalog, &parts.indexers, &parts.writing, call).boxed()
    }),
    Ability::new(&["waymark/chain/compact"], Operator, |parts, _| {
        compact::begin(&parts.identity, &parts.clock).boxed()
    }),
    Ability::new(&["waymark/context/withdraw"], Operator, |parts, call| {
        withdraw::context(&parts.writing, call).boxed()
    }),
    Ability::new(&["ucan/conclude"], Anyone, |parts, call| {
        if forge::conclude::is_batch(call) {
            forge::conclude::all(&*parts.catalog, &parts.config.limits.message, call).boxed()
        } else {
            conclusion::conclude(&*parts.catalog, &parts.clock, call).boxed()
        }
    }),
    Ability::new(&["upload/add"], Space, |parts, call| upload::add(&parts.clock, call).boxed()),
    Ability::new(&["upload/get"], Holder, |parts, call| upload::get(&*parts.catalog, call).boxed()),
    Ability::new(&["upload/list"], Holder, |parts, call| {
        upload::list(&*parts.catalog, &*parts.blobs, call).boxed()
    }),
    Ability::new(&["upload/shard/list"], Holder, |parts, call| {
        upload::list_shards(&*parts.catalog, call).boxed()
    }),
    Ability::new(&["space/info"], Space, |parts, call| space::info(&parts.identity, call).boxed()),
    Ability::new(&["filecoin/offer"], Anyone, |parts, call| {
        filecoin::offer(&*parts.catalog, &parts.writing, call).boxed()
    }),
    Ability::new(&[LOCATION], Anyone, |parts, call| {
        location::record(&parts.gate, &parts.remote, call).boxed()
    }),
    Ability::new(&["ucan/revoke"], Anyone, |parts, call| {
        revoke::revoke(&parts.gate, &parts.writing, &parts.clock, call).boxed()
    }),
    Ability::new(&["waymark/space/allow"], Operator, |parts, call| {
        space::allow(&parts.rulings, &parts.enforcing, call).boxed()
    }),
    Ability::new(&["waymark/space/disallow"], Operator, |parts, call| {
        space::disallow(&parts.identity, &parts.rulings, &parts.enforcing, call).boxed()
    }),
    Ability::new(&["waymark/space/purge"], Operator, |parts, call| {
        takedown::purge(&parts.identity, &parts.enforcing, call).boxed()
    }),
    Ability::new(&["waymark/content/remove"], Operator, |parts, call| {
        takedown::remove(&*parts.catalog, &parts.enforcing, call).boxed()
    }),
    Ability::new(&["waymark/content/permit"], Operator, |parts, call| {
        takedown::permit(&parts.rulings, &parts.enforcing, call).boxed()
    }),
    Ability::new(&["space/usage"], Holder, |parts, call| {
        usage::own(&*parts.catalog, &parts.gate, call).boxed()
    }),
    Ability::new(&["usage/report"], Holder, |parts, call| {
        report::usage(&parts.identity, &*parts.catalog, call).boxed()
    }),
    Ability::new(&["access/authorize"], Anyone, |parts, call| {
        access::authorize(&parts.accounts, call).boxed()
    }),
    Ability::new(&["access/claim"], Anyone, |parts, call| {
        access::claim(&parts.accounts, call).boxed()
    }),
    Ability::new(&["access/delegate"], Anyone, |parts, call| {
        access::delegate(&parts.identity, &parts.gate, &parts.accounts, call).boxed()
    }),
    Ability::new(&["plan/get"], Anyone, |parts, call| {
        provision::plan(&parts.identity, &parts.config.limits, &parts.clock, call).boxed()
    }),
    Ability::new(&["provider/add"], Anyone, |parts, call| {
        provision::add(&parts.identity, &parts.gate, &parts.accounts, call).boxed()
    }),
    Ability::new(&["subscription/list"], Anyone, |parts, call| {
        provision::subscriptions(&parts.identity, &*parts.catalog, call).boxed()
    }),
    Ability::new(&["waymark/account/requests"], Operator, |parts, _| {
        account::requests(&parts.accounts).boxed()
    }),
    Ability::new(&["waymark/account/approve"], Operator, |parts, call| {
        account::approve(&parts.accounts, &parts.enforcing, call).boxed()
    }),
    Ability::new(&["waymark/account/revoke"], Operator, |parts, call| {
        account::revoke(&parts.identity, &parts.accounts, call).boxed()
    }),
    Ability::new(&["waymark/account/list"], Operator, |parts, _| {
        account::list(&parts.accounts).boxed()
    }),
    Ability::new(&["waymark/account/import"], Operator, |parts, call| {
        account::import(&parts.gate, &parts.accounts, call).boxed()
    }),
    Ability::new(&["waymark/space/list"], Operator, |parts, call| {
        usage::list(&*parts.catalog, &parts.gate, call).boxed()
    }),
    Ability::new(&["waymark/space/partial-dags"], Operator, |parts, call| {
        let Parts { catalog, gate, rulings, enforcing, .. } = parts;
        partial_dags::set(&**catalog, gate, rulings, enforcing, call).boxed()
    }),
    Ability::new(&["waymark/space/quota"], Operator, |parts, call| {
        let Parts { identity, catalog, gate, rulings, enforcing, .. } = parts;
        usage::quota(identity, &**catalog, gate, rulings, enforcing, call).boxed()
    }),
];

/// Those that no task invokes, but that a delegation grants for a route or a fetch.
const CHECKED_ELSEWHERE: [&str; 3] =
    ["space/content/retrieve", "waymark/store/backup", "waymark/store/check"];

/// Every ability that a delegation can usefully grant.
pub fn abilities() -> Vec<&'static str> {
    let invoked = ABILITIES.iter().flat_map(|ability| ability.names).copied();
    invoked.chain(CHECKED_ELSEWHERE).collect()
}

type Handler = for<'a> fn(&'a Parts, &'a Call) -> BoxFuture<'a, Result<Outcome, Failure>>;
type NamesIndex = fn(&Invocation) -> Result<Digest, Refusal>;

pub(crate) struct Ability {
    names: &'static [&'static str],
    pub(crate) scope: Scope,
    pub(crate) handler: Handler,
    names_index: Option<NamesIndex>,
}

impl Ability {
    const fn new(names: &'static [&'static str], scope: Scope, handler: Handler) -> Self {
        Self { names, scope, handler, names_index: None }
    }

    /// Has the read that lets a call in also cover the index that it names.
    const fn briefed_on(self, index: NamesIndex) -> Self {
        Self { names_index: Some(index), ..self }
    }

    pub(crate) fn named(name: &str) -> Result<&'static Self, Refusal> {
        ABILITIES.iter().find(|ability| ability.names.contains(&name)).ok_or_else(|| {
            unknown::refuse(name, ABILITIES.iter().flat_map(|ability| ability.names).copied())
        })
    }

    /// The index to be briefed on. A wrong argument is left to the handler, since the caller
    /// is told of it only once it is authorised.
    pub(crate) fn index(&self, invocation: &Invocation) -> Option<Digest> {
        self.names_index?(invocation).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_leads_to_its_own_row() {
        for ability in ABILITIES {
            for name in ability.names {
                assert!(std::ptr::eq(Ability::named(name).unwrap(), ability), "{name}");
            }
        }
    }
}
