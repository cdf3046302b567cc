//! Runs seeded random writes on a catalog and on a plain model in memory. It compares every outcome,
//! and every read after each step. A step is one write, or several that share a group.
//!
//! `TEST_SEED=N` runs one seed again, and `TEST_SEEDS=N` runs more of them.

mod catalog;
mod chores;
mod health;
mod indexer;
mod packs;
mod reads;
mod removal;
mod state;
mod world;
mod writes;

use fastrand::Rng;
use tempfile::TempDir;

use self::{
    catalog::Model,
    reads::Comparison,
    world::{INDEXERS, World},
    writes::{Draw, Step},
};
use crate::{
    Catalog, EmbeddedCatalog, PostgresCatalog, Result,
    fact::Facts,
    fixtures::{Inspected, in_one_group, new_database, publisher},
};

const WRITES: i64 = 250;

/// A write that the model has run, and the catalog has not.
struct Pending {
    step: Step,
    expected: String,
    context: String,
}

/// `spare` is a new catalog, into which the result is restored.
async fn agrees_with_the_model(catalog: &impl Inspected, spare: &dyn Catalog, seed: u64) {
    let mut random = Rng::with_seed(seed);
    let world = World::new(&mut random);
    let model = Model::new(catalog.is_shared());
    for each in [catalog as &dyn Catalog, &model] {
        each.adopt(publisher(1, INDEXERS[0]), 0).await.unwrap();
    }
    let mut group = Vec::new();
    for now in 0..WRITES {
        let state = model.state().clone();
        let seeded = random.fork();
        let draw = || {
            Draw { world: &world, state: &state, random: seeded.clone(), now, is_rationed: false }
                .step()
        };
        let step = draw();
        if !step.can_follow_in_a_group() {
            run(catalog, std::mem::take(&mut group)).await;
        }
        let context = format!("with TEST_SEED={seed}, at write {now}: {}", step.describe());
        // Every other stretch of the run has groups.
        let ends_step = now % 50 < 25 || now == WRITES - 1 || random.u8(..6) == 0;
        let ends_step = ends_step || !step.can_follow_in_a_group();
        group.push(Pending { step, expected: draw().run(&model).await, context: context.clone() });
        if ends_step {
            run(catalog, std::mem::take(&mut group)).await;
            Comparison {
                catalog,
                model: &model,
                world: &world,
                now: now as u64,
                context: &context,
            }
            .every_read()
            .await;
        }
    }

    restore(catalog, spare).await;
    model.state().keep_only_what_is_backed_up();
    let context = format!("with TEST_SEED={seed}, in a restored backup");
    Comparison {
        catalog: spare,
        model: &model,
        world: &world,
        now: WRITES as u64,
        context: &context,
    }
    .every_read()
    .await;
}

async fn restore(original: &dyn Catalog, copy: &dyn Catalog) {
    let (facts, exported) = tokio::sync::mpsc::channel(1);
    let (reprieve, imported) = tokio::join!(original.export(Facts(facts)), copy.import(exported));
    reprieve.and(imported).unwrap();
}

async fn run(catalog: &impl Inspected, group: Vec<Pending>) {
    let is_alone = group.len() == 1;
    let mut writes = Vec::new();
    let mut checks = Vec::new();
    for Pending { step, expected, context } in group {
        writes.push(step.run(catalog));
        checks.push((expected, context));
    }
    let outcomes = match writes.pop_if(|_| is_alone) {
        Some(write) => vec![write.await],
        None => in_one_group(catalog, writes).await,
    };
    // A write in a group may need rows that only an earlier one led to. A replay is rare enough
    // to be let off.
    let mut unforeseen = catalog.take_unforeseen();
    unforeseen.retain(|query| is_alone && !query.contains("FROM receipts"));
    for (outcome, (expected, context)) in outcomes.iter().zip(&checks) {
        assert_eq!(outcome, expected, "{context}");
        assert!(unforeseen.is_empty(), "{unforeseen:?} took more round trips, {context}");
    }
}

fn seeds() -> std::ops::Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    match setting("TEST_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("TEST_SEEDS").unwrap_or(2),
    }
}

macro_rules! on_every_catalog {
    ($($name:ident: $case:path),*) => {$(
        mod $name {
            use super::*;

            async fn embedded(open: fn(&std::path::Path) -> Result<EmbeddedCatalog>) {
                for seed in seeds() {
                    let folders = [TempDir::new().unwrap(), TempDir::new().unwrap()];
                    let [catalog, spare] = folders.each_ref().map(|at| open(at.path()).unwrap());
                    $case(&catalog, &spare, seed).await;
                }
            }

            #[tokio::test]
            async fn fjall() {
                embedded(EmbeddedCatalog::open_fjall).await;
            }

            #[tokio::test]
            #[cfg(feature = "sled")]
            async fn sled() {
                embedded(EmbeddedCatalog::open_sled).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn postgres() {
                for seed in seeds() {
                    let open = async |role| {
                        let url = new_database(&format!("{}_{role}_{seed}", stringify!($name))).await;
                        PostgresCatalog::open(&url).await.unwrap()
                    };
                    $case(&open("first").await, &open("restored").await, seed).await;
                }
            }
        }
    )*};
}

on_every_catalog!(plain: agrees_with_the_model, rationed: packs::keeps_indexers_right);
