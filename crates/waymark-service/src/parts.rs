//! The parts of a service, joined. Each imports only those that are made before it.

use std::sync::Arc;

use waymark_store::{BlobStore, Catalog};

use crate::{
    Config, Fault, accounts::Accounts, admission::Gate, bar::Bar, basis::Basis,
    block_sizes::BlockSizes, census::Census, clock::Clock, denylist::Denylists,
    enforcing::Enforcing, health::Health, identity::Identity, indexers::Indexers,
    manifests::Manifests, packing::Packing, reading::Reading, remote::Remote, rulings::Rulings,
    tidying::Tidying, trail::RefusalCounts, upkeep::Upkeep, witnessing::Witnessing,
    writing::Writing,
};

/// Only what hands work to the parts sees them all: the public face, dispatch and the table of abilities.
pub(crate) struct Parts {
    pub(crate) config: Config,
    pub(crate) clock: Clock,
    pub(crate) identity: Arc<Identity>,
    /// For reads of plain rows, where there is nothing to decide.
    pub(crate) catalog: Arc<dyn Catalog>,
    /// Only for walks that give out no bytes. All else goes through `reading`, which asks `bar`.
    pub(crate) blobs: Arc<dyn BlobStore>,
    pub(crate) rulings: Arc<Rulings>,
    pub(crate) denylists: Arc<Denylists>,
    pub(crate) bar: Arc<Bar>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) accounts: Accounts,
    pub(crate) remote: Arc<Remote>,
    pub(crate) health: Arc<Health>,
    pub(crate) reading: Arc<Reading>,
    pub(crate) block_sizes: Arc<BlockSizes>,
    pub(crate) manifests: Arc<Manifests>,
    pub(crate) indexers: Arc<Indexers>,
    pub(crate) packing: Arc<Packing>,
    pub(crate) tidying: Arc<Tidying>,
    pub(crate) upkeep: Arc<Upkeep>,
    pub(crate) enforcing: Arc<Enforcing>,
    pub(crate) witnessing: Arc<Witnessing>,
    pub(crate) writing: Writing,
    pub(crate) census: Census,
    pub(crate) refusals: RefusalCounts,
}

impl Parts {
    pub(crate) async fn open(basis: &Basis) -> Result<Self, Fault> {
        let gate = Arc::new(Gate::new(basis));
        let remote = Arc::new(Remote::new(basis, &gate)?);
        let health = Arc::new(Health::new(basis, &remote));
        let reading = Arc::new(Reading::new(basis, &remote, &health));
        let block_sizes = Arc::new(BlockSizes::new(basis, &reading));
        let manifests = Arc::new(Manifests::new(basis, &reading, &remote)?);
        let indexers = Arc::new(Indexers::open(basis).await?);
        let packing = Arc::new(Packing::open(basis, &indexers).await?);
        let tidying = Arc::new(Tidying::open(basis, &reading).await?);
        let upkeep = Arc::new(Upkeep::new(basis));
        let enforcing = Arc::new(Enforcing::open(basis, &reading, &indexers, &upkeep).await);
        let writing = Writing::new(basis, &gate, &remote, &reading, &indexers, &upkeep);
        Ok(Self {
            config: basis.config.clone(),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
            rulings: Arc::clone(&basis.rulings),
            denylists: Arc::clone(&basis.denylists),
            bar: Arc::clone(&basis.bar),
            gate,
            accounts: Accounts::new(basis),
            remote,
            health,
            reading,
            block_sizes,
            manifests,
            indexers,
            packing,
            tidying,
            upkeep,
            enforcing,
            witnessing: Arc::new(Witnessing::new(basis)),
            writing,
            census: Census::new(basis),
            refusals: RefusalCounts::default(),
        })
    }
}
