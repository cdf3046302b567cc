//! From a message to its receipts.

use bytes::Bytes;
use ipld_core::ipld::Ipld;
use waymark_block::Cid;
use waymark_store::{Change, StoredReceipt};
use waymark_ucan::{
    Capability, Dialect, Invocation, MessageError, Receipt, Request,
    v09::bridge::{self, Credentials},
};

use crate::{
    Failure, Fault, Refusal, RefusalName, Service,
    admission::Entry,
    capabilities::Ability,
    identity::LOCATION,
    identity::nonce,
    identity::{Success, Ticket, from_stored},
    now, tasks,
};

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

/// What a handler that succeeded leaves to be done.
pub(crate) enum Outcome {
    /// Nothing changes, and nothing is kept.
    Read(Ipld),
    /// The changes and the receipt are to be committed together.
    Write(Success, Vec<Change>),
    /// The handler has committed, and this is its receipt.
    Committed(StoredReceipt),
}

impl Service {
    /// A message with the receipt of `task`, in its own dialect, if it was a successful write.
    pub async fn receipt(&self, task: Cid) -> Result<Option<(Dialect, Vec<u8>)>, Fault> {
        let Some(stored) = self.0.catalog.receipt(task).await? else { return Ok(None) };
        let receipt = from_stored(stored)?;
        Ok(Some((receipt.dialect(), receipt.dialect().encode_receipt(receipt)?)))
    }

    /// Runs the invocations of a message one after another, and answers with their receipts.
    pub async fn execute(
        &self,
        dialect: Dialect,
        message: Bytes,
    ) -> Result<Vec<u8>, MessageFailure> {
        let (request, receipts) = self.run_message(dialect, message).await?;
        Ok(request.respond(&receipts).map_err(Fault::from)?)
    }

    /// Signs the bridge's tasks with the caller's key, and runs them as any other message.
    pub async fn execute_bridged(
        &self,
        credentials: &Credentials,
        tasks: Vec<Capability>,
    ) -> Result<Ipld, MessageFailure> {
        let message = credentials
            .sign(self.did(), tasks, now(), &nonce()?)
            .map_err(MessageError::malformed)?;
        let (_, receipts) = self.run_message(Dialect::V09, message.into()).await?;
        Ok(bridge::response(&receipts).map_err(Fault::from)?)
    }

    /// Signs and runs one task, for a caller inside the service.
    pub(crate) async fn invoke(
        &self,
        credentials: &Credentials,
        capability: Capability,
    ) -> Result<Ipld, Failure> {
        let receipt =
            from_stored(self.run(&self.0.gate.invocation(credentials, capability)?).await?)?;
        Ok(receipt.result().map_err(|_| Fault::new("a stored receipt is a failure"))?.clone())
    }

    async fn run_message(
        &self,
        dialect: Dialect,
        message: Bytes,
    ) -> Result<(Request, Vec<Receipt>), MessageFailure> {
        let service = self.clone();
        // In a task of its own, so that a caller who hangs up does not stop a write half way.
        let run = tasks::spawn(async move {
            let limits = service.0.config.limits.message;
            let is_light = tasks::is_light(dialect, message.len());
            let request =
                tasks::compute(is_light, move || dialect.decode_request(&message, &limits))
                    .await??;
            let receipts = service.answer_all(dialect, &request).await?;
            Ok((request, receipts))
        });
        run.await.map_err(Fault::from)?
    }

    async fn answer_all(&self, dialect: Dialect, request: &Request) -> Result<Vec<Receipt>, Fault> {
        let max_bytes = self.0.config.limits.message.bytes;
        let (mut receipts, mut answered_bytes) = (Vec::new(), 0);
        for invocation in &request.invocations {
            tokio::task::consume_budget().await;
            let (task, outcome) = match invocation {
                Err(invalid) => (
                    invalid.task,
                    Err(Refusal::new(RefusalName::InvalidInvocation, invalid).into()),
                ),
                // A container does not tell tasks from the claims that come with them.
                Ok(claim)
                    if dialect == Dialect::V1
                        && claim.ability() == LOCATION
                        && claim.audience() != self.did() =>
                {
                    continue;
                }
                Ok(late) if answered_bytes > max_bytes => {
                    let message = "the answers so far fill the limit max-message-size; send this task in another message";
                    (
                        late.task(),
                        Err(Refusal::new(RefusalName::LimitExceeded, message)
                            .over("max-message-size", max_bytes)
                            .into()),
                    )
                }
                Ok(invocation) => (invocation.task(), self.run(invocation).await),
            };
            let receipt = match outcome {
                Ok(stored) => self.0.identity.readdress(from_stored(stored)?, task)?,
                Err(Failure::Refused(refusal)) => {
                    tracing::info!(%task, name = refusal.name(), "refused");
                    Receipt::issue(
                        dialect,
                        self.0.identity.signer(),
                        task,
                        Err(refusal.into_ipld()),
                    )?
                }
                Err(Failure::Fault(fault)) => return Err(fault),
            };
            answered_bytes += receipt.blocks().map(|block| block.bytes().len() as u64).sum::<u64>();
            receipts.push(receipt);
        }
        Ok(receipts)
    }

    async fn run(&self, invocation: &Invocation) -> Result<StoredReceipt, Failure> {
        let ability = Ability::named(invocation.ability())?;
        let call = match self.0.gate.enter(invocation, ability.index(invocation)).await? {
            Entry::Replay(receipt) => return Ok(*receipt),
            Entry::New(call) => call,
        };
        self.0.gate.admit(&call, ability.scope())?;
        Ok(match ability.run(self, &call).await? {
            Outcome::Read(value) => self.0.identity.sign(Ticket::of(&call), value.into())?,
            Outcome::Write(success, changes) => {
                self.0.writing.commit(&call, success, changes).await?
            }
            Outcome::Committed(receipt) => receipt,
        })
    }
}
