//! From a message to its receipts.

use ipld_core::ipld::Ipld;
use waymark_block::{Block, Cid};
use waymark_store::{Change, StoredReceipt, Write};
use waymark_ucan::{
    Did, Invocation,
    v09::{self, MessageError, Receipt},
};

use crate::{
    Admission, Failure, Fault, Refusal, Service,
    capabilities::{Ability, Scope},
    now,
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

/// A task's value, and the tasks that it starts.
pub(crate) struct Success {
    pub(crate) value: Ipld,
    pub(crate) forks: Vec<Cid>,
    pub(crate) attached: Vec<Block>,
}

impl From<Ipld> for Success {
    fn from(value: Ipld) -> Self {
        Self { value, forks: Vec::new(), attached: Vec::new() }
    }
}

impl Service {
    /// Runs the invocations of an agent message in order, and answers with their receipts.
    pub async fn execute(&self, message: bytes::Bytes) -> Result<Vec<u8>, MessageFailure> {
        let service = self.clone();
        // In a task of its own, so that a caller who hangs up does not stop a write half way.
        let run = tokio::spawn(async move {
            let limits = service.0.config.limits.message;
            let decode =
                tokio::task::spawn_blocking(move || v09::decode_request(&message, &limits));
            let (mut receipts, mut ran) = (Vec::new(), Vec::new());
            for invocation in decode.await.map_err(Fault::from)?? {
                receipts.push(match invocation {
                    Ok(invocation) => {
                        ran.push(invocation.token().block().clone());
                        service.answer(invocation).await?
                    }
                    Err(invalid) => {
                        service.refuse(invalid.task, Refusal::new("InvalidInvocation", invalid))?
                    }
                });
            }
            Ok(v09::encode_response(&receipts, &ran).map_err(Fault::from)?)
        });
        run.await.map_err(Fault::from)?
    }

    /// An agent message with the receipt of `task`, if it was a successful write.
    pub async fn receipt(&self, task: Cid) -> Result<Option<Vec<u8>>, Fault> {
        match self.0.catalog.receipt(task).await? {
            Some(stored) => Ok(Some(v09::encode_response(&[from_stored(stored)?], &[])?)),
            None => Ok(None),
        }
    }

    async fn answer(&self, invocation: Invocation) -> Result<Receipt, Fault> {
        let task = invocation.task();
        match self.run(invocation).await {
            Ok(receipt) => from_stored(receipt),
            Err(Failure::Refused(refusal)) => self.refuse(task, refusal),
            Err(Failure::Fault(fault)) => Err(fault),
        }
    }

    async fn run(&self, invocation: Invocation) -> Result<StoredReceipt, Failure> {
        let task = invocation.task();
        // Before authority: a write's receipt is public, and stays true after its proofs expire.
        if let Some(replayed) = self.0.catalog.receipt(task).await? {
            return Ok(replayed);
        }
        let ability = Ability::named(invocation.ability())?;
        let service = self.clone();
        let authorize =
            tokio::task::spawn_blocking(move || service.0.authority.authorize(invocation, now()));
        let call = authorize.await?.map_err(Refusal::from)?;
        match ability.scope() {
            Scope::Space => self.admit(call.subject()).await?,
            Scope::Operator if call.subject() != self.did() => {
                let message = format!(
                    "{} must be invoked on {}, with the service key",
                    call.ability(),
                    self.did()
                );
                return Err(Refusal::new("Unauthorized", message).into());
            }
            Scope::Operator | Scope::Anyone => {}
        }
        Ok(match ability.run(self, &call).await? {
            Outcome::Read(value) => self.sign(task, value.into())?,
            Outcome::Write(success, changes) => {
                let receipt = self.sign(task, success)?;
                self.0.catalog.commit(Write { changes, receipt }).await?
            }
            Outcome::Committed(receipt) => receipt,
        })
    }

    pub(crate) async fn admit(&self, space: &Did) -> Result<(), Failure> {
        if !space.is_key() {
            let message = format!("a space must be a did:key, and {space} is not");
            return Err(Refusal::new("InvalidArguments", message).with("field", "with").into());
        }
        if self.0.config.admission != Admission::Allowed
            || space == self.did()
            || self.0.catalog.is_allowed(space).await?
        {
            return Ok(());
        }
        let message = format!(
            "this service does not admit {space}; ask its operator to run: waymark space allow {space}"
        );
        Err(Refusal::new("SpaceNotAdmitted", message).with("space", space.as_str()).into())
    }

    /// Signs the receipt of a task that succeeded.
    pub(crate) fn sign(&self, task: Cid, success: Success) -> Result<StoredReceipt, Fault> {
        let receipt = Receipt::issue(
            &self.0.signer,
            task,
            Ok(success.value),
            success.forks,
            success.attached,
        )?;
        Ok(to_stored(receipt))
    }

    fn refuse(&self, task: Cid, refusal: Refusal) -> Result<Receipt, Fault> {
        tracing::info!(%task, name = refusal.name(), "refused");
        Ok(Receipt::issue(&self.0.signer, task, Err(refusal.into_ipld()), Vec::new(), Vec::new())?)
    }
}

pub(crate) fn to_stored(receipt: Receipt) -> StoredReceipt {
    let task = receipt.task();
    let (root, attached) = receipt.into_blocks();
    StoredReceipt { task, root, attached }
}

fn from_stored(stored: StoredReceipt) -> Result<Receipt, Fault> {
    Receipt::decode(stored.root, stored.attached).map_err(Fault::new)
}
