//! Small adds on PostgreSQL, beside the embedded catalog and beside the last release.

use std::time::Duration;

use anyhow::Result;

use crate::{
    adds::ADDS,
    processes::Postgres,
    relay,
    report::{self, Target, percentile},
    service::Service,
};

/// What `bench/run` names its build of release 91dc730.
const RELEASED: &str = "waymark-released";
/// The machine's speed wanders, so the contenders take turns, and each one's median counts.
const TURNS: usize = 3;
const FAR: Duration = Duration::from_millis(1);

pub(crate) async fn run() -> Result<()> {
    let mut turns = Vec::new();
    for _ in 0..TURNS {
        turns.push([
            embedded("waymark").await?,
            embedded(RELEASED).await?,
            on_postgres("waymark", None, ADDS).await?,
            on_postgres("waymark", Some(FAR), ADDS).await?,
            on_postgres(RELEASED, Some(FAR), ADDS / 40).await?,
        ]);
    }
    let [fjall, released, near, far, released_far] =
        [0, 1, 2, 3, 4].map(|at| percentile(turns.iter().map(|turn| turn[at]).collect(), 50));
    report::ratio("fjall: small adds", (fjall, "/s"), ("91dc730", released), Target::None);
    report::ratio("PostgreSQL: small adds", (near, "/s"), ("fjall", fjall), Target::AtLeast(0.4));
    report::ratio(
        "The same, 1 ms away",
        (far, "/s"),
        ("91dc730", released_far),
        Target::AtLeast(15.0),
    );
    Ok(())
}

async fn embedded(program: &str) -> Result<f64> {
    Service::start(program, |_, _| {}).await?.add_rate(ADDS, &[]).await
}

async fn on_postgres(program: &str, delay: Option<Duration>, adds: usize) -> Result<f64> {
    let database = Postgres::start()?;
    let url = match delay {
        Some(delay) => Postgres::url_at(relay::start(database.port, delay)?.port),
        None => database.url.clone(),
    };
    let node = Service::start(program, |command, _| _ = command.args(["--store", &url])).await?;
    node.add_rate(adds, &[]).await
}
