//! The abilities that the service provides. A handler gets an invocation that is already
//! authorised and admitted.

mod advertise;
mod blob;
mod filecoin;
mod index;
mod location;
mod manifest;
mod paging;
mod remove;
mod revoke;
mod space;
mod upload;

use waymark_block::Digest;
use waymark_ucan::Invocation;

use crate::{
    Failure, Refusal, RefusalName, Service,
    admission::{Call, Scope},
    dispatch::Outcome,
    identity::LOCATION,
};

#[derive(Clone, Copy)]
pub(crate) enum Ability {
    IndexAdd,
    BlobAdd,
    BlobGet,
    BlobList,
    BlobRemove,
    UploadRemove,
    ContentRemove,
    EntityRemove,
    ManifestList,
    Advertise,
    Conclude,
    UploadAdd,
    UploadGet,
    UploadList,
    UploadShardList,
    SpaceInfo,
    FilecoinOffer,
    Location,
    Revoke,
    SpaceAllow,
    SpaceDisallow,
}

const ABILITIES: [(&str, Ability); 22] = [
    ("space/index/add", Ability::IndexAdd),
    ("space/blob/add", Ability::BlobAdd),
    ("space/blob/get", Ability::BlobGet),
    // The name that deployed clients send.
    ("space/blob/get/0/1", Ability::BlobGet),
    ("space/blob/list", Ability::BlobList),
    ("space/blob/remove", Ability::BlobRemove),
    ("upload/remove", Ability::UploadRemove),
    ("space/content/remove", Ability::ContentRemove),
    ("space/entity/remove", Ability::EntityRemove),
    ("space/manifest/list", Ability::ManifestList),
    ("waymark/index/advertise", Ability::Advertise),
    ("ucan/conclude", Ability::Conclude),
    ("upload/add", Ability::UploadAdd),
    ("upload/get", Ability::UploadGet),
    ("upload/list", Ability::UploadList),
    ("upload/shard/list", Ability::UploadShardList),
    ("space/info", Ability::SpaceInfo),
    ("filecoin/offer", Ability::FilecoinOffer),
    (LOCATION, Ability::Location),
    ("ucan/revoke", Ability::Revoke),
    ("waymark/space/allow", Ability::SpaceAllow),
    ("waymark/space/disallow", Ability::SpaceDisallow),
];

impl Ability {
    pub(crate) fn named(name: &str) -> Result<Self, Refusal> {
        let known = ABILITIES.iter().find(|ability| ability.0 == name).map(|ability| ability.1);
        known.ok_or_else(|| {
            let provided = ABILITIES.map(|ability| ability.0).join(", ");
            Refusal::new(
                RefusalName::HandlerNotFound,
                format!("this service does not provide {name:.80}; it provides {provided}"),
            )
        })
    }

    pub(crate) fn scope(self) -> Scope {
        match self {
            Self::Conclude | Self::FilecoinOffer | Self::Location | Self::Revoke => Scope::Anyone,
            Self::SpaceAllow | Self::SpaceDisallow | Self::Advertise => Scope::Operator,
            _ => Scope::Space,
        }
    }

    /// The index that the handler wants the catalog's word on.
    pub(crate) fn index(self, invocation: &Invocation) -> Option<Digest> {
        match self {
            Self::IndexAdd => index::named(invocation).ok(),
            _ => None,
        }
    }

    pub(crate) async fn run(self, service: &Service, call: &Call) -> Result<Outcome, Failure> {
        match self {
            Self::IndexAdd => index::add(&service.0.remote, &service.0.writing, call).await,
            Self::BlobAdd => blob::add(&service.0.identity, &service.0.writing, call).await,
            Self::BlobGet => blob::get(&*service.0.catalog, call).await,
            Self::BlobList => blob::list(&*service.0.catalog, call).await,
            Self::BlobRemove => remove::blob(&service.0.writing, call).await,
            Self::UploadRemove => remove::upload(&service.0.writing, call).await,
            Self::ContentRemove => remove::content(&service.0.writing, call).await,
            Self::EntityRemove => remove::entity(&service.0.writing, call).await,
            Self::ManifestList => manifest::list(service, call).await,
            Self::Advertise => {
                advertise::again(&*service.0.catalog, &service.0.indexers, &service.0.writing, call)
                    .await
            }
            Self::Conclude => blob::conclude(&*service.0.catalog, &service.0.clock, call).await,
            Self::UploadAdd => upload::add(call),
            Self::UploadGet => upload::get(service, call).await,
            Self::UploadList => upload::list(service, call).await,
            Self::UploadShardList => upload::list_shards(service, call).await,
            Self::SpaceInfo => Ok(space::info(service, call)),
            Self::FilecoinOffer => {
                filecoin::offer(&*service.0.catalog, &service.0.writing, call).await
            }
            Self::Location => location::record(service, call).await,
            Self::Revoke => revoke::revoke(service, call).await,
            Self::SpaceAllow => space::set_allowed(call, true),
            Self::SpaceDisallow => space::set_allowed(call, false),
        }
    }
}
