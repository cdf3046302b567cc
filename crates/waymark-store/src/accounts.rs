//! What the catalog holds for logins: who waits, which spaces an account has, and the delegations
//! that wait to be claimed. The names here are a format. An approved login is an
//! [`Order`](crate::Order).

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use waymark_block::Cid;
use waymark_ucan::{Account, Did, v09::Session};

use crate::Result;

/// A login that waits for the operator.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LoginRequest {
    /// What it would become.
    pub session: Session,
    /// When it stops waiting, in Unix seconds.
    pub expires: i64,
}

/// An account that has spaces.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AccountRecord {
    /// Whose it is.
    pub account: Account,
    /// The spaces that were admitted for it, oldest first.
    pub spaces: Vec<Did>,
}

/// A delegation that is kept for its audience.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct KeptDelegation {
    /// Its CID.
    pub cid: Cid,
    /// The space that it is about, which pays for it.
    pub space: Did,
    /// A CAR of it and its proofs.
    #[serde(with = "serde_bytes")]
    pub car: Vec<u8>,
}

/// One change to those rows.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum AccountChange {
    /// Lists a request, unless `maximum` others still wait.
    Ask {
        /// The request.
        request: LoginRequest,
        /// The most that may wait.
        maximum: usize,
        /// The time.
        now: i64,
    },
    /// Takes these requests off the list.
    Dismiss(Vec<Cid>),
    /// Allows a space, and lists it under an account, unless that has `maximum` others.
    Provide {
        /// The account.
        account: Account,
        /// The space.
        space: Did,
        /// The most spaces that it may have.
        maximum: usize,
    },
    /// Keeps a delegation.
    Keep {
        /// Who may claim it.
        audience: Did,
        /// The delegation.
        delegation: KeptDelegation,
        /// Those of the audience's others that are of no more use, and make room for it.
        void: Vec<Cid>,
    },
}

/// The part of a [`Catalog`](crate::Catalog) that logins read.
#[async_trait]
pub trait AccountRecords {
    /// The requests, oldest first. Some may have expired.
    async fn login_requests(&self) -> Result<Vec<LoginRequest>>;

    /// The spaces of `account`.
    async fn spaces_of(&self, account: &Account) -> Result<Vec<Did>>;

    /// Every account that has a space. The operator has approved or imported each, so they are few.
    async fn accounts(&self) -> Result<Vec<AccountRecord>>;

    /// The delegations that are kept for `audience`, oldest first.
    async fn kept_for(&self, audience: &Did) -> Result<Vec<KeptDelegation>>;
}
