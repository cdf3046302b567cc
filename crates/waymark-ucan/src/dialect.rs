//! One way to write, send and answer tasks in either dialect.

use std::sync::Arc;

use cid::Cid;
use ipld_core::{ipld, ipld::Ipld};
use serde::{Deserialize, Serialize};
use waymark_block::{Block, EncodeError};

use crate::{
    Arguments, Bundle, Capability, Did, InvalidInvocation, Invocation, Limits, MessageError,
    Receipt, Signer,
    v1::{self, Serialization},
    v09,
};

/// A version of UCAN, with its transport.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub enum Dialect {
    /// UCAN 0.9.1 in ucanto's agent messages, as deployed w3up clients speak it.
    #[default]
    #[serde(rename = "0.9.1")]
    V09,
    /// UCAN 1.0 in containers.
    #[serde(rename = "1.0")]
    V1,
}

/// An invocation or claim to be signed.
#[derive(Debug, Clone)]
pub struct Task {
    /// Who is to run it.
    pub audience: Did,
    /// What is asked. The resource must be a DID.
    pub capability: Capability,
    /// The delegations that allow it. In 1.0 they form one chain, from the subject on.
    pub proofs: Vec<Cid>,
    /// The Unix second from which it is void, if any.
    pub expires: Option<i64>,
    /// Tells otherwise equal tasks apart.
    pub nonce: Vec<u8>,
    /// Signed statements that grant nothing.
    pub facts: Arguments,
}

/// A signed [`Task`].
#[derive(Debug, Clone)]
pub struct SignedTask {
    /// The CID that its receipt will name.
    pub task: Cid,
    /// The token.
    pub block: Block,
}

/// A decoded request.
#[derive(Debug)]
pub struct Request {
    /// Its tasks. One that is bad does not spoil the others.
    pub invocations: Vec<Result<Invocation, InvalidInvocation>>,
    /// How a container was serialised. `None` for an agent message.
    serialization: Option<Serialization>,
}

impl Task {
    /// A task with no proofs, expiry, nonce or facts.
    pub fn new(audience: &Did, capability: Capability) -> Self {
        Self {
            audience: audience.clone(),
            capability,
            proofs: Vec::new(),
            expires: None,
            nonce: Vec::new(),
            facts: Arguments::new(),
        }
    }
}

impl Request {
    /// Writes the answer in the form that the request came in.
    pub fn respond(&self, receipts: &[Receipt]) -> Result<Vec<u8>, EncodeError> {
        match self.serialization {
            Some(serialization) => {
                v1::encode_container(receipts.iter().flat_map(Receipt::blocks), serialization)
            }
            // ucanto shows a receipt's task as an invocation only if its block comes back.
            None => v09::encode_response(
                receipts,
                self.invocations.iter().flatten().map(Invocation::block),
            ),
        }
    }
}

impl Dialect {
    /// The media type of requests and responses.
    pub fn content_type(self) -> &'static str {
        match self {
            Self::V09 => "application/vnd.ipld.car",
            Self::V1 => "application/vnd.ipld.dag-cbor",
        }
    }

    /// The dialect that a media type picks.
    pub fn of_content_type(content_type: &str) -> Option<Self> {
        [Self::V09, Self::V1].into_iter().find(|dialect| dialect.content_type() == content_type)
    }

    /// Signs `task`.
    pub fn sign(self, task: Task, issuer: &Signer) -> Result<SignedTask, EncodeError> {
        if self == Self::V1 {
            return v1::sign_invocation(task, issuer);
        }
        let draft = v09::Draft {
            proofs: task.proofs,
            expires: task.expires,
            nonce: (!task.nonce.is_empty()).then(|| hex::encode(task.nonce)),
            facts: Vec::from_iter((!task.facts.is_empty()).then_some(task.facts.into())),
            ..v09::Draft::new(&task.audience, task.capability)
        };
        let token = draft.sign(issuer)?;
        Ok(SignedTask { task: token.cid(), block: token.block().clone() })
    }

    /// A promise of part of the value of `task`, such as `.site`. In 1.0 it is of the whole value.
    pub fn promise(self, task: Cid, part: &str) -> Ipld {
        match self {
            Self::V09 => ipld!({"ucan/await": [format!(".out.ok{part}"), task]}),
            Self::V1 => ipld!({"await/ok": task}),
        }
    }

    /// Writes a request to run `tasks`. `blocks` are their proofs and attachments.
    pub fn encode_request<'a>(
        self,
        tasks: &'a [SignedTask],
        blocks: impl IntoIterator<Item = &'a Block>,
    ) -> Result<Vec<u8>, EncodeError> {
        let blocks = blocks.into_iter().chain(tasks.iter().map(|task| &task.block));
        match self {
            Self::V09 => {
                v09::encode_request(&tasks.iter().map(|task| task.task).collect::<Vec<_>>(), blocks)
            }
            Self::V1 => v1::encode_container(blocks, Serialization::Bare),
        }
    }

    /// Reads a request.
    pub fn decode_request(self, body: &[u8], limits: &Limits) -> Result<Request, MessageError> {
        if self == Self::V09 {
            return Ok(Request {
                invocations: v09::decode_request(body, limits)?,
                serialization: None,
            });
        }
        let (bundle, serialization) = v1::decode_container(body, limits)?;
        let bundle = Arc::new(bundle);
        // A container does not list its tasks. What cannot be read may have been meant as one.
        let is_task = |block: &&Block| match bundle.v1_token(block.cid()) {
            Ok(token) => token.call().is_some() && !token.is_receipt(),
            Err(_) => bundle.v09_token(block.cid()).is_err(),
        };
        let tasks: Vec<&Block> = bundle.blocks().filter(is_task).collect();
        MessageError::check_count(tasks.len(), limits)?;
        let invocations =
            tasks.iter().map(|block| Invocation::from_v1(*block.cid(), &bundle)).collect();
        Ok(Request { invocations, serialization: Some(serialization) })
    }

    /// Writes a response of one receipt.
    pub fn encode_receipt(self, receipt: Receipt) -> Result<Vec<u8>, EncodeError> {
        let serialization = (self == Self::V1).then_some(Serialization::Bare);
        Request { invocations: Vec::new(), serialization }.respond(&[receipt])
    }

    /// Reads a response. The receipts' signatures are not checked.
    pub fn decode_response(
        self,
        body: &[u8],
        limits: &Limits,
    ) -> Result<(Vec<Receipt>, Bundle), MessageError> {
        if self == Self::V09 {
            return v09::decode_response(body, limits);
        }
        let (bundle, _) = v1::decode_container(body, limits)?;
        let receipts = bundle
            .blocks()
            .filter_map(|block| Receipt::decode(block.clone(), Vec::new()).ok())
            .collect();
        Ok((receipts, bundle))
    }
}
