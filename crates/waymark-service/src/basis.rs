//! What the parts of a service are made from.

use std::sync::Arc;

use waymark_store::{BlobStore, Catalog, witness};
use waymark_ucan::Signer;

use crate::{
    Config, Fault, bar::Bar, clock::Clock, denylist::Denylists, identity::Identity,
    rulings::Rulings,
};

/// The settings, the clock, the key, the stores and what the operator forbids. Each part keeps
/// those that it uses.
pub(crate) struct Basis {
    pub(crate) config: Config,
    pub(crate) clock: Clock,
    pub(crate) identity: Arc<Identity>,
    pub(crate) catalog: Arc<dyn Catalog>,
    pub(crate) blobs: Arc<dyn BlobStore>,
    pub(crate) rulings: Arc<Rulings>,
    pub(crate) denylists: Arc<Denylists>,
    pub(crate) bar: Arc<Bar>,
}

impl Basis {
    /// Checks that the stores belong together, and takes over the chain under `signer`'s key.
    pub(crate) async fn open(
        config: Config,
        clock: Clock,
        signer: Signer,
        catalog: Arc<dyn Catalog>,
        blobs: Arc<dyn BlobStore>,
    ) -> Result<Self, Fault> {
        let denylists = Denylists::open(&config.denylists).await?;
        // Claims that an earlier run advertised still need their address.
        let serves_claims = config.advertise_claims
            || catalog.head().await?.is_some_and(|head| head.addresses.len() > 1);
        let identity = Arc::new(Identity::new(signer, &config.public_url, serves_claims)?);
        match blobs.catalog_id().await? {
            Some(id) if id == catalog.id() => {}
            None if !catalog.has_content().await? => blobs.set_catalog_id(catalog.id()).await?,
            _ => {
                return Err(Fault::new(
                    "the catalog and the blob store do not belong together; check --store and --blobs",
                ));
            }
        }
        blobs.follow(&catalog);
        witness::open(&*catalog, &*blobs).await?;
        // Last, since it may append to the chain, which must not happen to the wrong stores.
        catalog.adopt(Arc::clone(identity.publisher()), clock.now()).await?;
        let rulings = Arc::new(Rulings::open(&catalog, &clock).await?);
        let bar = Arc::new(Bar::new(&rulings, &denylists, &catalog));
        Ok(Self { config, clock, identity, catalog, blobs, rulings, denylists, bar })
    }
}
