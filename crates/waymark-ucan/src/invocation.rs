use std::sync::Arc;

use cid::Cid;

use crate::{Arguments, Did, v09};

/// A request to run one task, decoded but not yet trusted.
#[derive(Debug, Clone)]
pub struct Invocation {
    pub(crate) task: Cid,
    pub(crate) issuer: Did,
    pub(crate) audience: Did,
    pub(crate) subject: Did,
    pub(crate) ability: String,
    pub(crate) arguments: Arguments,
    pub(crate) token: Arc<v09::Token>,
    pub(crate) bundle: Arc<v09::Bundle>,
}

/// A message names a task whose block is missing or is no invocation.
#[derive(Debug, thiserror::Error)]
#[error("{task} is not an invocation: {reason}")]
pub struct InvalidInvocation {
    /// The link in the message.
    pub task: Cid,
    /// What is wrong with it.
    pub reason: String,
}

impl Invocation {
    /// The CID that the receipt will name.
    pub fn task(&self) -> Cid {
        self.task
    }

    /// Who claims to have signed it.
    pub fn issuer(&self) -> &Did {
        &self.issuer
    }

    /// The resource acted on.
    pub fn subject(&self) -> &Did {
        &self.subject
    }

    /// What is asked, such as `space/index/add`.
    pub fn ability(&self) -> &str {
        &self.ability
    }

    /// The task's arguments.
    pub fn arguments(&self) -> &Arguments {
        &self.arguments
    }

    /// The signed token.
    pub fn token(&self) -> &v09::Token {
        &self.token
    }

    /// The other blocks that came in the same message.
    pub fn bundle(&self) -> &v09::Bundle {
        &self.bundle
    }
}
