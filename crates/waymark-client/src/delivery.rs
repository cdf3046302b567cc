//! Gets a message to the service, and learns what became of it when the answer is lost.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::time::sleep;
use waymark_block::Cid;
use waymark_ucan::Dialect;

use crate::{
    Client, Error, Result,
    transport::{retried, succeeded},
};

/// The service answers these at once. Any other may first read much content.
const QUICK_ABILITIES: [&str; 6] = [
    "space/blob/add",
    "space/block/find",
    "upload/add",
    "upload/list",
    "assert/location",
    "ucan/revoke",
];
const ASK_EVERY: Duration = Duration::from_secs(1);

/// One signed task, encoded with its proofs.
pub(crate) struct Message {
    pub(crate) dialect: Dialect,
    pub(crate) ability: String,
    pub(crate) task: Cid,
    pub(crate) bytes: Bytes,
}

impl Message {
    fn is_quick(&self) -> bool {
        QUICK_ABILITIES.contains(&self.ability.as_str())
    }

    /// Reads leave no receipt, and an allocation that nobody has heard of changes nothing.
    fn has_effect(&self) -> bool {
        let is_read =
            self.ability.split('/').any(|part| ["list", "get", "find", "info"].contains(&part));
        !is_read && self.ability != "space/blob/add"
    }
}

impl Client {
    /// Returns an answer that should have the task's receipt.
    pub(crate) async fn deliver(&self, message: &Message) -> Result<Bytes> {
        let started = Instant::now();
        let is_in_doubt = AtomicBool::new(false);
        // Sending it again is safe, and is the only way to hear a refusal, which is not kept.
        let attempt = || async {
            if is_in_doubt.load(Relaxed)
                && let Ok(Some(receipt)) = self.stored_receipt(message.task).await
            {
                return Ok(receipt);
            }
            let answer = self.post(message).await;
            if message.has_effect() && answer.as_ref().is_err_and(Error::is_lost_answer) {
                is_in_doubt.store(true, Relaxed);
            }
            answer
        };
        let cause = match retried(attempt).await {
            Err(cause) if cause.may_pass() && is_in_doubt.load(Relaxed) => cause,
            outcome => return outcome,
        };
        // Work that has outlasted a proxy's patience four times may well need longer still.
        let patience = if message.is_quick() {
            Duration::ZERO
        } else {
            self.transport.patience_after(started.elapsed())
        };
        self.await_receipt(message.task, patience).await.ok_or_else(|| Error::OutcomeUnknown {
            ability: message.ability.clone(),
            receipt: self.receipt_url(message.task),
            cause: Box::new(cause),
        })
    }

    /// It gives up sooner if the service cannot be asked.
    async fn await_receipt(&self, task: Cid, patience: Duration) -> Option<Bytes> {
        let started = Instant::now();
        loop {
            let receipt = retried(|| self.stored_receipt(task)).await.ok()?;
            if receipt.is_some() || started.elapsed() >= patience {
                return receipt;
            }
            sleep(ASK_EVERY).await;
        }
    }

    async fn stored_receipt(&self, task: Cid) -> Result<Option<Bytes>> {
        match self.transport.get(&self.receipt_url(task)).await? {
            Some(answer) => Ok(Some(answer.bytes().await?)),
            None => Ok(None),
        }
    }

    fn receipt_url(&self, task: Cid) -> String {
        self.url(&format!("/receipt/{task}"))
    }

    async fn post(&self, message: &Message) -> Result<Bytes> {
        let url = self.url("/");
        let request = if message.is_quick() {
            self.transport.prompt.post(url)
        } else {
            self.transport.long_post(&url)?
        };
        let request = request.header("content-type", message.dialect.content_type());
        Ok(succeeded(request.body(message.bytes.clone()).send().await?).await?.bytes().await?)
    }
}
