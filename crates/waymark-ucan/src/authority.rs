use std::{ops::Deref, sync::Arc};

use ipld_core::ipld::Ipld;

use crate::{Did, Invocation, KeyError, Limits, PublicKey, Signer, v09};

/// Judges invocations on behalf of one service.
#[derive(Clone)]
pub struct Authority {
    did: Did,
    key: PublicKey,
    pub(crate) limits: Limits,
    pub(crate) vocabulary: Arc<dyn Vocabulary>,
}

/// What a service's abilities mean, beyond their names. The defaults add nothing.
pub trait Vocabulary: Send + Sync {
    /// Other abilities whose holder may also invoke `ability`.
    fn implied_by(&self, _ability: &str) -> &'static [&'static str] {
        &[]
    }

    /// Whether `argument` stays within the caveat of the same `name`.
    fn satisfies(&self, _ability: &str, _name: &str, argument: &Ipld, caveat: &Ipld) -> bool {
        argument == caveat
    }
}

struct Literal;

impl Vocabulary for Literal {}

/// An invocation whose audience, signatures, times and proof chain have all been checked.
#[derive(Debug, Clone)]
pub struct Authorized(Invocation);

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
    #[error("{issuer} needs {ability} on {subject}, but {}", findings.join("; "))]
    Unauthorized {
        /// Who invoked.
        issuer: Did,
        /// The ability needed.
        ability: String,
        /// The resource that it is needed on.
        subject: Did,
        /// For each proof tried, what it does grant or why it is void.
        findings: Vec<String>,
    },
}

impl Authority {
    /// An authority that accepts invocations addressed to `service`.
    pub fn new(service: &Signer, limits: Limits) -> Self {
        Self {
            did: service.did().clone(),
            key: service.public_key(),
            limits,
            vocabulary: Arc::new(Literal),
        }
    }

    /// Uses `vocabulary` to compare abilities and caveats.
    #[must_use]
    pub fn with_vocabulary(mut self, vocabulary: impl Vocabulary + 'static) -> Self {
        self.vocabulary = Arc::new(vocabulary);
        self
    }

    /// Checks `invocation` at `now`, in Unix seconds.
    pub fn authorize(
        &self,
        invocation: Invocation,
        now: i64,
    ) -> Result<Authorized, AuthorityError> {
        if invocation.audience != self.did {
            return Err(AuthorityError::InvalidAudience {
                addressed: invocation.audience,
                service: self.did.clone(),
            });
        }
        match v09::prove(self, &invocation, now) {
            Ok(()) => Ok(Authorized(invocation)),
            Err(findings) => Err(AuthorityError::Unauthorized {
                issuer: invocation.issuer,
                ability: invocation.ability,
                subject: invocation.subject,
                findings,
            }),
        }
    }

    pub(crate) fn key_of(&self, issuer: &Did) -> Result<PublicKey, KeyError> {
        if *issuer == self.did { Ok(self.key.clone()) } else { PublicKey::of(issuer) }
    }
}

impl Deref for Authorized {
    type Target = Invocation;

    fn deref(&self) -> &Invocation {
        &self.0
    }
}
