//! Signs and decodes the delegations and invocations of UCAN 1.0.

use std::sync::{Arc, OnceLock};

use cid::Cid;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, EncodeError};

use super::{
    Command, Policy,
    envelope::{self, Envelope, Kind},
};
use crate::{
    Arguments, Did, PublicKey, SignedTask, Signer, Task, TokenError, TokenId,
    fields::{Fields, as_list, as_text, as_time, or_null},
};

/// A signed UCAN 1.0 delegation or invocation. The signature is not checked by decoding.
#[derive(Debug)]
#[non_exhaustive]
pub struct Token {
    /// Who claims to have signed it.
    pub issuer: Did,
    /// The delegate, or the executor. An invocation that names none is for its subject.
    pub audience: Did,
    /// What is granted or asked for.
    pub command: Command,
    /// The Unix second from which it is valid, if any.
    pub not_before: Option<i64>,
    /// The Unix second from which it is void, if any.
    pub expires: Option<i64>,
    /// Signed statements that grant nothing.
    pub meta: Arguments,
    body: Body,
    envelope: Envelope,
    signature_holds: OnceLock<bool>,
}

#[derive(Debug)]
enum Body {
    Delegation(Option<Did>, Policy),
    Invocation(Arc<Call>),
}

/// What only an invocation has.
#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) task: Cid,
    pub(crate) subject: Did,
    pub(crate) arguments: Arguments,
    pub(crate) proofs: Vec<Cid>,
}

/// A delegation to be signed.
#[derive(Debug, Clone)]
pub struct Grant {
    /// The delegate.
    pub audience: Did,
    /// What it is about. `None` is a powerline: whatever the issuer is itself granted.
    pub subject: Option<Did>,
    /// What may be invoked.
    pub command: Command,
    /// Statements that the arguments must satisfy.
    pub policy: Vec<Ipld>,
    /// The Unix second from which it is void, if any.
    pub expires: Option<i64>,
    /// Tells otherwise equal delegations apart.
    pub nonce: Vec<u8>,
}

impl Grant {
    /// Signs the delegation.
    pub fn sign(self, issuer: &Signer) -> Result<Block, EncodeError> {
        let payload = [
            ("iss", issuer.did().as_str().into()),
            ("aud", self.audience.as_str().into()),
            ("sub", self.subject.map_or(Ipld::Null, |subject| subject.as_str().into())),
            ("cmd", self.command.to_string().into()),
            ("pol", self.policy.into()),
            ("exp", self.expires.map_or(Ipld::Null, Ipld::from)),
            ("nonce", self.nonce.into()),
        ];
        envelope::seal(
            Kind::Delegation,
            payload.map(|(name, value)| (name.to_owned(), value)).into(),
            issuer,
        )
    }
}

pub(crate) fn sign_invocation(task: Task, issuer: &Signer) -> Result<SignedTask, EncodeError> {
    let Task { audience, capability, proofs, expires, nonce, facts } = task;
    let mut payload = task_fields(
        &capability.resource,
        &format!("/{}", capability.ability),
        capability.arguments,
        nonce,
    );
    let task = *Block::dag_cbor(&payload)?.cid();
    let rest = [
        ("iss", issuer.did().as_str().into()),
        ("prf", Ipld::List(proofs.iter().map(Ipld::from).collect())),
        ("exp", expires.map_or(Ipld::Null, Ipld::from)),
    ];
    let meta = (!facts.is_empty()).then_some(("meta", facts.into()));
    payload.extend(rest.into_iter().chain(meta).map(|(name, value)| (name.to_owned(), value)));
    // The subject is the default audience, and Forge's library ignores a receipt that names one.
    if audience.as_str() != capability.resource {
        payload.insert("aud".to_owned(), audience.as_str().into());
    }
    Ok(SignedTask { task, block: envelope::seal(Kind::Invocation, payload, issuer)? })
}

/// The fields whose hash names a task.
fn task_fields(subject: &str, command: &str, arguments: Arguments, nonce: Vec<u8>) -> Arguments {
    let fields = ipld!({"sub": subject, "cmd": command, "args": Ipld::Map(arguments), "nonce": Ipld::Bytes(nonce)});
    fields.try_into().unwrap_or_default()
}

impl Token {
    /// Reads an envelope.
    pub fn decode(block: &Block) -> Result<Self, TokenError> {
        let (envelope, kind, mut fields) = Envelope::open(block)?;
        let command = fields.required("cmd", |value| Command::new(&as_text(value)?))?;
        let nonce = fields.required("nonce", |value| value.try_into().ok())?;
        let (audience, body) = match kind {
            Kind::Delegation => {
                let subject = fields.required("sub", |value| or_null(value, as_did))?;
                (
                    fields.required("aud", as_did)?,
                    Body::Delegation(subject, fields.required("pol", Policy::parse)?),
                )
            }
            Kind::Invocation => {
                let call = Call::read(&mut fields, &command, nonce)?;
                let audience = fields.optional("aud", |value| or_null(value, as_did))?.flatten();
                (audience.unwrap_or_else(|| call.subject.clone()), Body::Invocation(Arc::new(call)))
            }
        };
        Ok(Self {
            issuer: fields.required("iss", as_did)?,
            not_before: fields.optional("nbf", as_safe_time)?,
            expires: fields.required("exp", |value| or_null(value, as_safe_time))?,
            meta: fields.optional("meta", |value| value.try_into().ok())?.unwrap_or_default(),
            audience,
            command,
            body,
            envelope,
            signature_holds: OnceLock::new(),
        })
    }

    /// The token as it travels.
    pub fn block(&self) -> &Block {
        &self.envelope.block
    }

    /// What it is about. `None` for a powerline.
    pub fn subject(&self) -> Option<&Did> {
        match &self.body {
            Body::Delegation(subject, _) => subject.as_ref(),
            Body::Invocation(call) => Some(&call.subject),
        }
    }

    /// The CID that its receipt will name, if it is an invocation.
    pub fn task(&self) -> Option<Cid> {
        self.call().map(|call| call.task)
    }

    /// Its policy, if it is a delegation.
    pub fn policy(&self) -> Option<&Policy> {
        if let Body::Delegation(_, policy) = &self.body { Some(policy) } else { None }
    }

    /// What a revocation of this token is filed under.
    pub fn id(&self) -> TokenId {
        self.envelope.id()
    }

    /// Whether its issuer's own `did:key` signed it.
    pub fn is_self_certified(&self) -> bool {
        PublicKey::of(&self.issuer).is_ok_and(|key| self.is_signed_by(&key))
    }

    pub(crate) fn is_canonical(&self) -> bool {
        self.envelope.is_canonical()
    }

    pub(crate) fn call(&self) -> Option<&Arc<Call>> {
        if let Body::Invocation(call) = &self.body { Some(call) } else { None }
    }

    /// Checks the signature once, however many chains pass through this token.
    pub(crate) fn is_signed_by(&self, issuer_key: &PublicKey) -> bool {
        *self.signature_holds.get_or_init(|| self.envelope.is_signed_by(issuer_key))
    }
}

impl Call {
    fn read(fields: &mut Fields, command: &Command, nonce: Vec<u8>) -> Result<Self, TokenError> {
        let subject = fields.required("sub", as_did)?;
        let arguments: Arguments = fields.required("args", |value| value.try_into().ok())?;
        let task = Block::dag_cbor(&task_fields(
            subject.as_str(),
            &command.to_string(),
            arguments.clone(),
            nonce,
        ));
        let task = *task.map_err(|error| TokenError(error.to_string()))?.cid();
        let proofs = fields.required("prf", |value| as_list(value, |link| link.try_into().ok()))?;
        Ok(Self { task, subject, arguments, proofs })
    }
}

/// The specification allows only the times that JavaScript holds exactly.
fn as_safe_time(value: Ipld) -> Option<i64> {
    as_time(value).filter(|time| time.unsigned_abs() < 1 << 53)
}

/// A fragment picks one of a DID's keys, and names the same principal.
fn as_did(value: Ipld) -> Option<Did> {
    as_text(value)?.split('#').next()?.parse().ok()
}
