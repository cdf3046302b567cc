//! `waymark admin partial-dags`.

use anyhow::Result;
use clap::Args;
use waymark_ucan::Did;

use super::{Operator, usage};
use crate::{
    output::{Output, note},
    values,
};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The space's did:key
    #[arg(value_parser = values::key_did)]
    space: Did,

    /// Require whole DAGs of the space again. What it has published stays
    #[arg(long)]
    off: bool,

    #[command(flatten)]
    operator: Operator,
}

pub(super) async fn run(arguments: Arguments, output: Output) -> Result<()> {
    let (client, operator) = arguments.operator.open().await?;
    let usage = client.set_partial_dags(&operator, &arguments.space, !arguments.off).await?;
    if arguments.off && usage.partial_dags {
        note("warning: the service runs with --allow-partial-dags, which applies to every space");
    }
    usage::show(&usage, output)
}
