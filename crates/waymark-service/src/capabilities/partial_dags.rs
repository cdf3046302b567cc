//! `waymark/space/partial-dags`: the operator's leave for one space to publish DAGs with gaps.

use waymark_store::{Catalog, Order};
use waymark_ucan::{Authorized, Invocation};

use super::{Outcome, space, usage};
use crate::{
    Failure, Refusal, admission::Gate, arguments::required, enforcing::Enforcing, rulings::Rulings,
};

pub(super) async fn set(
    catalog: &dyn Catalog,
    gate: &Gate,
    rulings: &Rulings,
    enforcing: &Enforcing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    rulings.refresh().await?;
    if let Some(order) = change(rulings, call)? {
        enforcing.rule(order).await?;
    }
    let record = catalog.space(&space::named(call)?).await?;
    Ok(Outcome::Write(usage::describe(gate, &record).into(), Vec::new()))
}

/// The order that `call` comes to, unless it holds already.
pub(super) fn change(rulings: &Rulings, call: &Invocation) -> Result<Option<Order>, Refusal> {
    let space = space::named(call)?;
    let allowed = required(call, "allowed")?;
    let is_new = allowed != rulings.allows_partial_dags(&space);
    Ok(is_new.then_some(Order::PartialDags { space, allowed }))
}
