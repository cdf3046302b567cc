//! UCAN as Waymark speaks it: who signed what, whether their proofs reach the resource's owner,
//! and the signed answer. No IO, and no clock: callers pass the time.
//!
//! A request decodes into [`Invocation`]s. Only [`Authority::authorize`] makes an [`Authorized`],
//! and it checks audience, signatures, time and the chain together.
//!
//! ```
//! use waymark_ucan::{Authority, Capability, Limits, Signer, v09};
//!
//! let (service, space) = (Signer::from_seed([1; 32]), Signer::from_seed([2; 32]));
//! let capability = Capability::new("space/info", space.did());
//! let token = v09::Draft::new(service.did(), capability).sign(&space)?;
//! let body = v09::encode_request(&[token.cid()], [token.block()])?;
//!
//! let limits = Limits::default();
//! let invocation = v09::decode_request(&body, &limits)?.remove(0)?;
//! let authorized = Authority::new(&service, limits).authorize(invocation, 1_800_000_000)?;
//! assert_eq!(authorized.subject(), space.did());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod authority;
mod capability;
mod did;
mod invocation;
mod key;
mod limits;
pub mod v09;

pub use authority::{Authority, AuthorityError, Authorized, Vocabulary};
pub use capability::{Arguments, Capability};
pub use did::{Did, DidError};
pub use invocation::{InvalidInvocation, Invocation};
pub use key::{Algorithm, KeyError, PublicKey, Signer};
pub use limits::Limits;
