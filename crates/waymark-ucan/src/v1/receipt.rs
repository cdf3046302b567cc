//! A 1.0 receipt is the executor's invocation of `/ucan/assert/receipt` on itself.

use waymark_block::{Block, EncodeError};

use super::{Token, sign_invocation};
use crate::{Capability, Signer, Task, receipt::Outcome};

const ABILITY: &str = "ucan/assert/receipt";

pub(crate) fn sign(outcome: &Outcome, issuer: &Signer) -> Result<Block, EncodeError> {
    let (ran, out, fork) = outcome.to_fields();
    let mut task = Task::new(
        issuer.did(),
        Capability::new(ABILITY, issuer.did()).with("ran", ran).with("out", out),
    );
    // Not among the arguments, where strict readers allow only `ran` and `out`.
    task.facts.extend((!outcome.forks.is_empty()).then(|| ("fork".to_owned(), fork)));
    Ok(sign_invocation(task, issuer)?.block)
}

pub(crate) fn read(block: &Block) -> Option<Outcome> {
    let token = Token::decode(block).ok().filter(Token::is_receipt)?;
    let arguments = &token.call()?.arguments;
    Outcome::from_fields(arguments.get("ran")?, arguments.get("out")?, token.meta.get("fork"))
}

impl Token {
    pub(crate) fn is_receipt(&self) -> bool {
        self.command.as_ability() == ABILITY
    }
}
