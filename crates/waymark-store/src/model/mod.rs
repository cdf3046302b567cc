//! Runs seeded random writes on a catalog and on a plain model in memory, and compares every
//! outcome, and every read after each step.
//!
//! `TEST_SEED=N` runs one seed again, and `TEST_SEEDS=N` runs more of them.

mod catalog;
mod reads;
mod state;
mod world;
mod writes;

use fastrand::Rng;

use self::{
    catalog::Model,
    reads::Comparison,
    world::{INDEXERS, World},
    writes::Draw,
};
use crate::{contract::new_database, fixtures::publisher, *};

const WRITES: i64 = 150;

async fn agrees_with_the_model(catalog: &dyn Catalog, seed: u64) {
    let mut random = Rng::with_seed(seed);
    let world = World::new(&mut random);
    let model = Model::new(catalog.is_shared());
    for each in [catalog, &model] {
        each.adopt(publisher(1, INDEXERS[0]), 0).await.unwrap();
    }
    for now in 0..WRITES {
        let state = model.state().clone();
        let random = random.fork();
        let draw = || Draw { world: &world, state: &state, random: random.clone(), now }.step();
        let context = format!("with TEST_SEED={seed}, after write {now}: {}", draw().describe());
        assert_eq!(draw().run(catalog).await, draw().run(&model).await, "{context}");
        let comparison = Comparison {
            catalog,
            model: &model,
            world: &world,
            now: now as u64,
            context: &context,
        };
        comparison.every_read().await;
    }
}

fn seeds() -> std::ops::Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    match setting("TEST_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("TEST_SEEDS").unwrap_or(2),
    }
}

#[tokio::test]
async fn fjall() {
    for seed in seeds() {
        let folder = tempfile::TempDir::new().unwrap();
        agrees_with_the_model(&EmbeddedCatalog::open_fjall(folder.path()).unwrap(), seed).await;
    }
}

#[tokio::test]
#[cfg(feature = "sled")]
async fn sled() {
    for seed in seeds() {
        let folder = tempfile::TempDir::new().unwrap();
        agrees_with_the_model(&EmbeddedCatalog::open_sled(folder.path()).unwrap(), seed).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres() {
    for seed in seeds() {
        let url = new_database(&format!("model_{seed}")).await;
        agrees_with_the_model(&PostgresCatalog::open(&url).await.unwrap(), seed).await;
    }
}
