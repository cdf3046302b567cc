//! UCAN as Waymark speaks it: who signed what, whether their proofs reach the resource's owner,
//! and the signed answer. No IO, and no clock: callers pass the time.
//!
//! A request in either [`Dialect`] decodes into the same [`Invocation`]s. Only [`Authority`] makes
//! an [`Authorized`], and it checks audience, signatures, time, revocations and the chain together.
//!
//! ```
//! use waymark_ucan::{Authority, Capability, Dialect, Limits, Revocations, Signer, Task};
//!
//! let service = Signer::from_seed([1; 32]);
//! let space = Signer::from_seed([2; 32]);
//! let task = Task::new(service.did(), Capability::new("space/info", space.did()));
//! let body = Dialect::V1.encode_request(&[Dialect::V1.sign(task, &space)?], [])?;
//!
//! let limits = Limits::default();
//! let invocation = Dialect::V1.decode_request(&body, &limits)?.invocations.remove(0)?;
//! let authority = Authority::new(service.did(), service.public_key(), limits);
//! let authorized = authority.authorize(&invocation, 1_800_000_000, &Revocations::default())?;
//! assert_eq!(authorized.subject(), space.did());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod account;
mod authority;
mod budget;
mod bundle;
mod capability;
mod citation;
pub mod dag_json;
mod dialect;
mod did;
mod error;
mod fields;
mod invocation;
mod key;
mod limits;
mod receipt;
mod revocation;
pub mod v09;
pub mod v1;
mod weight;

pub use account::{Account, AccountError};
pub use authority::{Authority, Authorized, Vocabulary};
pub use bundle::Bundle;
pub use capability::{Arguments, Capability};
pub use dialect::{Dialect, Request, SignedTask, Task};
pub use did::{Did, DidError};
pub use error::{AuthorityError, Finding, InvalidInvocation, MessageError, Reason, TokenError};
pub use invocation::Invocation;
pub use key::{Algorithm, KeyError, PublicKey, Signer};
pub use limits::Limits;
pub use receipt::{Receipt, ReceiptError};
pub use revocation::{Effect, Revocation, RevocationError, Revocations, TokenId};
pub use weight::Weight;
