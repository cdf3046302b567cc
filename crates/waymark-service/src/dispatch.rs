//! From a message to its receipts.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::TryFutureExt;
use tracing::Instrument;
use waymark_block::Cid;
use waymark_store::StoredReceipt;
use waymark_ucan::{Dialect, Invocation, MessageError, Receipt, Request};

use crate::{
    Failure, Fault, Refusal, RefusalName,
    admission::Entry,
    capabilities::{Ability, Outcome, forge, replay},
    identity::{LOCATION, Ticket, from_stored},
    parts::Parts,
    tasks, trail,
};

/// A message up to this size holds next to nothing while it waits for its rate.
const SMALL_MESSAGE_BYTES: usize = 64 << 10;

/// A message got no receipts.
#[derive(Debug, thiserror::Error)]
pub enum MessageFailure {
    /// The body is no message.
    #[error(transparent)]
    Invalid(#[from] MessageError),
    /// The service failed. Sending the message again is safe: finished writes only replay.
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// Runs the invocations of `message` one after another.
pub(crate) async fn run_message(
    parts: &Arc<Parts>,
    dialect: Dialect,
    message: Bytes,
) -> Result<(Request, Vec<Receipt>), MessageFailure> {
    let parts = Arc::clone(parts);
    // In a task of its own, so that a caller who hangs up does not stop a write half way.
    let run = tasks::spawn(async move {
        let limits = parts.config.limits.message;
        let bytes = message.len();
        let decode = move || dialect.decode_request(&message, &limits);
        let request = tasks::compute(tasks::is_light(dialect, bytes), decode).await??;
        tracing::debug!(?dialect, bytes, tasks = request.invocations.len(), "decoded");
        // A batch could wait once for each task, and whoever sends one can pace it.
        let may_wait = request.invocations.len() == 1 && bytes <= SMALL_MESSAGE_BYTES;
        let patience = if may_wait { parts.config.limits.max_wait } else { Duration::ZERO };
        let receipts = answer_all(&parts, dialect, &request, patience).await?;
        Ok((request, receipts))
    });
    run.await.map_err(Fault::from)?
}

/// Takes one invocation along the road, to the receipt of its success.
pub(crate) async fn run(parts: &Parts, invocation: &Invocation) -> Result<StoredReceipt, Failure> {
    run_within(parts, invocation, Duration::ZERO).await
}

/// As [`run`], waiting up to `patience` for its space's rate.
async fn run_within(
    parts: &Parts,
    invocation: &Invocation,
    patience: Duration,
) -> Result<StoredReceipt, Failure> {
    // Nothing here is checked yet. The ability can be any text, so it is cut short, and quoted.
    let span = tracing::debug_span!(
        "invocation",
        task = %invocation.task(),
        ability = format!("{:.80}", invocation.ability()),
        space = invocation.subject().as_str(),
    );
    let logged = async {
        let mut outcome = follow_road(parts, invocation, patience)
            .and_then(|receipt| {
                forge::conclude::with_acceptances(&*parts.catalog, invocation, receipt)
            })
            .await;
        match &mut outcome {
            Ok(_) => tracing::debug!("succeeded"),
            Err(Failure::Refused(refusal)) => trail::refused(invocation, refusal),
            Err(Failure::Fault(fault)) => tracing::debug!(fault = fault.chain(), "failed"),
        }
        outcome
    };
    logged.instrument(span).await
}

async fn follow_road(
    parts: &Parts,
    invocation: &Invocation,
    patience: Duration,
) -> Result<StoredReceipt, Failure> {
    forge::check_dialect(invocation)?;
    let ability = Ability::named(invocation.ability())?;
    parts.gate.screen(invocation, ability.scope).await?;
    let mut has_waited = false;
    let call = loop {
        let call = match parts.gate.enter(invocation, ability.index(invocation)).await? {
            Entry::Replay(receipt) => {
                let Parts { catalog, remote, rulings, accounts, clock, .. } = parts;
                replay::check(&**catalog, remote, rulings, accounts, clock, invocation, &receipt)
                    .await?;
                tracing::debug!("replayed");
                return Ok(*receipt);
            }
            Entry::New(call) => call,
        };
        if has_waited {
            parts.gate.check_scope(&call, ability.scope)?;
            break call;
        }
        match parts.gate.admit(&call, ability.scope) {
            Ok(()) => break call,
            // It then enters again, since its proofs may have been revoked meanwhile.
            Err(refusal) if refusal.kind() == RefusalName::RateLimited => {
                parts.gate.wait_for_rate(&call, patience).await?;
                has_waited = true;
            }
            Err(refusal) => return Err(refusal.into()),
        }
    };
    let receipt = match (ability.handler)(parts, &call).await? {
        Outcome::Read(value) => return Ok(parts.identity.sign(Ticket::of(&call), value.into())?),
        Outcome::Write(success, changes) => parts.writing.commit(&call, success, changes).await?,
        Outcome::Committed(receipt) => receipt,
    };
    trail::written(&call);
    Ok(receipt)
}

async fn answer_all(
    parts: &Parts,
    dialect: Dialect,
    request: &Request,
    patience: Duration,
) -> Result<Vec<Receipt>, Fault> {
    // The receipts are all held in memory, and a small task can have a large one.
    let max_bytes = parts.config.limits.message.bytes;
    let mut answered_bytes = 0;
    let mut receipts = Vec::new();
    for invocation in &request.invocations {
        // A task may never wait for anything, and a long batch must not keep its thread.
        tokio::task::consume_budget().await;
        let (task, outcome) = match invocation {
            Err(invalid) => {
                (invalid.task, Err(Refusal::new(RefusalName::InvalidInvocation, invalid).into()))
            }
            Ok(claim) if is_attached_claim(parts, claim) => continue,
            Ok(late) if answered_bytes > max_bytes => (late.task(), Err(no_room(max_bytes).into())),
            Ok(invocation) => (invocation.task(), run_within(parts, invocation, patience).await),
        };
        let receipt = answer(parts, dialect, task, outcome)?;
        answered_bytes += receipt.blocks().map(|block| block.bytes().len() as u64).sum::<u64>();
        receipts.push(receipt);
    }
    Ok(receipts)
}

/// A refusal gets a receipt too. A fault gets none, so that the client sends the task again.
fn answer(
    parts: &Parts,
    dialect: Dialect,
    task: Cid,
    outcome: Result<StoredReceipt, Failure>,
) -> Result<Receipt, Fault> {
    match outcome {
        Ok(stored) => parts.identity.readdress(from_stored(stored)?, task),
        Err(Failure::Refused(refusal)) => {
            if !refusal.is_logged() {
                tracing::info!(name = refusal.name(), %task, "refused");
            }
            parts.refusals.count(refusal.name());
            Ok(Receipt::issue(dialect, parts.identity.signer(), task, Err(refusal.into_ipld()))?)
        }
        Err(Failure::Fault(fault)) => Err(fault),
    }
}

/// A container does not tell tasks from the claims that come with them.
fn is_attached_claim(parts: &Parts, token: &Invocation) -> bool {
    token.dialect() == Dialect::V1
        && token.ability() == LOCATION
        && token.audience() != parts.identity.did()
}

fn no_room(max_bytes: u64) -> Refusal {
    let message =
        "the answers so far fill the limit max-message-size; send this task in another message";
    Refusal::new(RefusalName::LimitExceeded, message).over("max-message-size", max_bytes)
}
