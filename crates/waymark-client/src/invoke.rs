//! Signed invocations out, checked receipts back.

use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use bytes::Bytes;
use ipld_core::ipld::Ipld;
use waymark_block::{Block, Cid};
use waymark_ucan::{Arguments, Bundle, Capability, Dialect, Limits, PublicKey, Receipt};

use crate::{Agent, Client, Error, Result, agent::now, delivery::Message};

/// Long enough for clocks that disagree by minutes.
const INVOCATION_SECONDS: i64 = 600;

/// Only their number is set here. The service says how long each is.
const RATE_WAITS: ConstantBuilder = ConstantBuilder::new().with_max_times(10);

/// A task that succeeded.
#[derive(Debug)]
#[non_exhaustive]
pub struct Answer {
    /// Its value.
    pub value: Ipld,
    /// The receipt, whose signature has been checked.
    pub receipt: Receipt,
    /// The blocks that came with the receipt.
    pub bundle: Bundle,
}

impl Client {
    /// Signs and runs one task. A refusal is [`Error::Refused`].
    pub async fn invoke(&self, agent: &Agent, capability: Capability) -> Result<Answer> {
        self.invoke_with(agent, capability, &[]).await
    }

    /// As [`Client::invoke`], with more blocks in the message. It waits out a rate limit.
    pub async fn invoke_with(
        &self,
        agent: &Agent,
        capability: Capability,
        attached: &[Block],
    ) -> Result<Answer> {
        let ability = capability.ability.clone();
        let (task, proofs) = agent.sign(
            self.service(),
            capability,
            Arguments::new(),
            Some(now() + INVOCATION_SECONDS),
        )?;
        let dialect = agent.dialect();
        let bytes = Bytes::from(
            dialect.encode_request(std::slice::from_ref(&task), proofs.iter().chain(attached))?,
        );
        let message = Message { dialect, ability, task: task.task, bytes };
        let attempt = || async {
            let answer = self.deliver(&message).await?;
            self.read_receipt(dialect, task.task, &answer)
        };
        attempt
            .retry(RATE_WAITS)
            .when(|error| asked_pause(error).is_some())
            .adjust(|error, allowed| allowed.and(asked_pause(error)))
            .await
    }

    fn read_receipt(&self, dialect: Dialect, task: Cid, answer: &[u8]) -> Result<Answer> {
        let key = PublicKey::of(self.service_key()).map_err(Error::protocol)?;
        let (receipts, bundle) =
            dialect.decode_response(answer, &answer_limits()).map_err(Error::protocol)?;
        let receipt = receipts
            .into_iter()
            .find(|receipt| receipt.task() == task && receipt.is_signed_by(&key))
            .ok_or_else(|| Error::protocol("no signed receipt for the task"))?;
        match receipt.result() {
            Ok(value) => Ok(Answer { value: value.clone(), receipt, bundle }),
            Err(error) => Err(Error::refused(error.clone())),
        }
    }
}

/// An answer repeats the task, and its receipt may repeat the task's arguments. With the bounds of
/// a request, a large write would succeed and its receipt be refused.
fn answer_limits() -> Limits {
    let mut limits = Limits::default();
    limits.bytes *= 3;
    limits.values *= 3;
    limits
}

/// How long a refusal for the rate limit asks the caller to wait.
fn asked_pause(error: &Error) -> Option<Duration> {
    let Error::Refused { details, .. } = error else { return None };
    let milliseconds = u16::try_from(details.get("retryAfterMs").ok()??.clone()).ok()?;
    Some(Duration::from_millis(milliseconds.into()))
}
