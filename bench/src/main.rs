//! The benchmark. `bench/run` builds it and what it measures, and starts it in the project's folder.

mod adds;
mod content;
mod floors;
mod groups;
mod large;
mod load;
mod neighbour;
mod packs;
mod processes;
mod publish;
mod relay;
mod report;
mod retrieve;
mod scale;
mod service;
mod soak;
mod strangers;

use anyhow::{Result, bail};

const PARTS: [&str; 14] = [
    "adds", "large", "steps", "proof", "scale", "publish", "import", "change", "retrieve",
    "findable", "packs", "stores", "groups", "soak",
];

// One thread, so that the load takes as little of the machine as it can.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let mut parts: Vec<String> = std::env::args().skip(1).collect();
    if parts.is_empty() {
        parts = PARTS.map(String::from).into();
    }
    report::header()?;
    for part in parts {
        match part.as_str() {
            "adds" => adds::against_storacha().await?,
            "large" => large::against_storacha().await?,
            "steps" => floors::against_go()?,
            "proof" => large::proof().await?,
            "scale" => scale::run().await?,
            "publish" => publish::against_storacha().await?,
            "import" => publish::against_boxo().await?,
            "change" => publish::one_more_photo().await?,
            "retrieve" => retrieve::run().await?,
            "findable" => publish::findable().await?,
            "packs" => packs::run().await?,
            "stores" => adds::on_other_stores().await?,
            "groups" => groups::run().await?,
            "soak" => soak::run().await?,
            _ => bail!("usage: bench/run [{}]", PARTS.join(" ")),
        }
    }
    Ok(())
}
