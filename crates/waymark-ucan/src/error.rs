//! Why a message, a token or a chain of delegations is refused.

use std::fmt::Display;

use cid::Cid;

use crate::{Did, Limits};

/// A request or response body is no message.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MessageError {
    /// It cannot be decoded.
    #[error("cannot decode the message: {0}")]
    Malformed(String),
    /// It passes one of the [`Limits`].
    #[error("the message exceeds the limit {limit} of {maximum}")]
    OverLimit {
        /// The setting's name.
        limit: &'static str,
        /// The setting's value.
        maximum: usize,
    },
}

impl MessageError {
    /// A body that cannot be decoded because of `cause`.
    pub fn malformed(cause: impl Display) -> Self {
        Self::Malformed(format!("{:.300}", cause.to_string()))
    }

    /// A body of more than [`Limits::bytes`].
    pub fn too_large(limits: &Limits) -> Self {
        Self::OverLimit { limit: "max-message-size", maximum: limits.bytes as usize }
    }

    pub(crate) fn too_many_values(limits: &Limits) -> Self {
        Self::OverLimit { limit: "max-message-values", maximum: limits.values }
    }

    /// Checks the number of invocations in a message.
    pub(crate) fn check_count(invocations: usize, limits: &Limits) -> Result<(), Self> {
        let over = Self::OverLimit { limit: "max-invocations", maximum: limits.invocations };
        if invocations > limits.invocations { Err(over) } else { Ok(()) }
    }
}

/// A block is not a token of the dialect asked for.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct TokenError(pub(crate) String);

/// A message names a task whose block is missing or is no invocation.
#[derive(Debug, thiserror::Error)]
#[error("{task} is not an invocation: {reason}")]
pub struct InvalidInvocation {
    /// The token's CID.
    pub task: Cid,
    /// What is wrong with it.
    pub reason: String,
}

/// Why an invocation may not run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AuthorityError {
    /// It is addressed to someone else.
    #[error("the invocation is addressed to {addressed}, but this service is {service}")]
    InvalidAudience {
        /// The invocation's audience.
        addressed: Did,
        /// The audience to use.
        service: Did,
    },
    /// No valid chain grants it.
    #[error(
        "{issuer} needs {ability} on {subject}, but {}",
        findings.iter().map(|finding| finding.text.as_str()).collect::<Vec<_>>().join("; ")
    )]
    Unauthorized {
        /// Who invoked.
        issuer: Did,
        /// The ability needed.
        ability: String,
        /// The resource that it is needed on.
        subject: Did,
        /// For each proof tried, what it does grant or why it is void.
        findings: Vec<Finding>,
    },
    /// Its proofs were not judged, since the message has had all the work that it may have.
    #[error(
        "judging the message's delegations exceeds the limit {limit} of {maximum}; \
         send fewer tasks at once, or fewer and simpler delegations"
    )]
    OverLimit {
        /// The setting's name.
        limit: &'static str,
        /// The setting's value.
        maximum: usize,
    },
}

impl AuthorityError {
    /// The most telling of the findings.
    pub fn reason(&self) -> Reason {
        match self {
            Self::InvalidAudience { .. } => Reason::InvalidAudience,
            Self::OverLimit { .. } => Reason::InvalidClaim,
            Self::Unauthorized { findings, .. } => {
                findings.iter().map(|finding| finding.reason).min().unwrap_or(Reason::InvalidClaim)
            }
        }
    }
}

/// One thing that is wrong with a chain.
#[derive(Debug, Clone)]
pub struct Finding {
    /// Its kind.
    pub reason: Reason,
    /// The fault in words.
    pub text: String,
}

/// The kinds of fault in a chain, most telling first, under the names of the UCAN test vectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Reason {
    /// A proof is revoked.
    Revoked,
    /// A token has expired.
    Expired,
    /// A token is not valid yet.
    TooEarly,
    /// A signature is wrong, or of a kind that cannot be checked.
    InvalidSignature,
    /// The arguments break a policy or caveat.
    MatchError,
    /// A proof is missing or unreadable.
    UnavailableProof,
    /// A proof is delegated to someone other than the next issuer.
    InvalidAudience,
    /// A proof is about another subject.
    InvalidSubject,
    /// No chain from the subject grants the ability.
    InvalidClaim,
}

impl Reason {
    /// Its name on the wire.
    pub fn name(self) -> &'static str {
        match self {
            Self::Revoked => "Revoked",
            Self::Expired => "Expired",
            Self::TooEarly => "TooEarly",
            Self::InvalidSignature => "InvalidSignature",
            Self::MatchError => "MatchError",
            Self::UnavailableProof => "UnavailableProof",
            Self::InvalidAudience => "InvalidAudience",
            Self::InvalidSubject => "InvalidSubject",
            Self::InvalidClaim => "InvalidClaim",
        }
    }

    pub(crate) fn found(self, text: impl Into<String>) -> Finding {
        Finding { reason: self, text: text.into() }
    }
}

impl Finding {
    /// Puts what the finding is about before it.
    pub(crate) fn of(self, subject: impl Display) -> Self {
        Self { text: format!("{subject} {}", self.text), ..self }
    }
}
