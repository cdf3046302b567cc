//! What the parts of a service are made from.

use std::sync::Arc;

use waymark_store::{BlobStore, Catalog, witness};
use waymark_ucan::Signer;

use crate::{Config, Fault, clock::Clock, identity::Identity};

/// The settings, the clock, the key and the stores. Each part keeps those that it uses.
pub(crate) struct Basis {
    pub(crate) config: Config,
    pub(crate) clock: Clock,
    pub(crate) identity: Arc<Identity>,
    pub(crate) catalog: Arc<dyn Catalog>,
    pub(crate) blobs: Arc<dyn BlobStore>,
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
        Ok(Self { config, clock, identity, catalog, blobs })
    }
}
