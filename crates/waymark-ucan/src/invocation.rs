//! An invocation of either dialect, before its authority is checked.

use std::sync::Arc;

use cid::Cid;
use ipld_core::ipld::Ipld;
use waymark_block::{Block, Digest};

use crate::{Arguments, Bundle, Dialect, Did, InvalidInvocation, v1, v09};

/// A request to run one task, decoded but not yet trusted. Clones are cheap.
#[derive(Debug, Clone)]
pub struct Invocation {
    task: Cid,
    subject: Did,
    pub(crate) token: Token,
    bundle: Arc<Bundle>,
}

#[derive(Debug, Clone)]
pub(crate) enum Token {
    /// It has exactly one capability.
    V09(Arc<v09::Token>),
    V1(Arc<v1::Token>, Arc<v1::Call>),
}

impl Invocation {
    /// Reads the UCAN 0.9.1 named `cid` as an invocation.
    pub(crate) fn from_v09(cid: Cid, bundle: &Arc<Bundle>) -> Result<Self, InvalidInvocation> {
        let invalid = |reason: String| InvalidInvocation { task: cid, reason };
        let token = bundle.v09_token(&cid).map_err(|error| invalid(error.to_string()))?;
        let subject = match &token.content().capabilities[..] {
            [only] => {
                only.resource.parse().map_err(|error| invalid(format!("`with` is {error}")))?
            }
            other => {
                return Err(invalid(format!(
                    "it has {} capabilities, and must have exactly one",
                    other.len()
                )));
            }
        };
        Ok(Self { task: cid, subject, token: Token::V09(token), bundle: Arc::clone(bundle) })
    }

    /// Reads the UCAN 1.0 named `cid` as an invocation.
    pub(crate) fn from_v1(cid: Cid, bundle: &Arc<Bundle>) -> Result<Self, InvalidInvocation> {
        let invalid = |reason: String| InvalidInvocation { task: cid, reason };
        let token = bundle.v1_token(&cid).map_err(|error| invalid(error.to_string()))?;
        let call =
            Arc::clone(token.call().ok_or_else(|| invalid("it is a delegation".to_owned()))?);
        Ok(Self {
            task: call.task,
            subject: call.subject.clone(),
            token: Token::V1(token, call),
            bundle: Arc::clone(bundle),
        })
    }

    /// How it was written, and so how to answer.
    pub fn dialect(&self) -> Dialect {
        match self.token {
            Token::V09(_) => Dialect::V09,
            Token::V1(..) => Dialect::V1,
        }
    }

    /// The CID that the receipt will name. In 0.9.1 it is the signed token's. In 1.0 it covers only
    /// the subject, command, arguments and nonce, so it says nothing of who invoked.
    pub fn task(&self) -> Cid {
        self.task
    }

    /// What a replay has in common with its original, however it is encoded or signed again.
    pub fn replay_key(&self) -> Digest {
        match &self.token {
            Token::V09(token) => token.id().digest().clone(),
            Token::V1(..) => Digest::of(&self.task),
        }
    }

    /// Who claims to have signed it.
    pub fn issuer(&self) -> &Did {
        match &self.token {
            Token::V09(token) => token.issuer(),
            Token::V1(token, _) => &token.issuer,
        }
    }

    /// Who is asked to run it.
    pub fn audience(&self) -> &Did {
        match &self.token {
            Token::V09(token) => &token.content().audience,
            Token::V1(token, _) => &token.audience,
        }
    }

    /// The Unix second from which it is void, if any.
    pub fn expires(&self) -> Option<i64> {
        match &self.token {
            Token::V09(token) => token.content().expires,
            Token::V1(token, _) => token.expires,
        }
    }

    /// The resource acted on.
    pub fn subject(&self) -> &Did {
        &self.subject
    }

    /// What is asked, without a leading slash in either dialect: `space/index/add`.
    pub fn ability(&self) -> &str {
        match &self.token {
            Token::V09(token) => &token.content().capabilities[0].ability,
            Token::V1(token, _) => token.command.as_ability(),
        }
    }

    /// The task's arguments.
    pub fn arguments(&self) -> &Arguments {
        match &self.token {
            Token::V09(token) => &token.content().capabilities[0].arguments,
            Token::V1(_, call) => &call.arguments,
        }
    }

    /// The signed fact, or in 1.0 the metadata, called `name`.
    pub fn fact(&self, name: &str) -> Option<&Ipld> {
        match &self.token {
            Token::V09(token) => {
                token.content().facts.iter().find_map(|fact| fact.get(name).ok()?)
            }
            Token::V1(token, _) => token.meta.get(name),
        }
    }

    /// The signed token.
    pub fn block(&self) -> &Block {
        match &self.token {
            Token::V09(token) => token.block(),
            Token::V1(token, _) => token.block(),
        }
    }

    /// The blocks that came in the same message.
    pub fn bundle(&self) -> &Arc<Bundle> {
        &self.bundle
    }
}
