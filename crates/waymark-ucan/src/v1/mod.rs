//! UCAN 1.0: envelopes, delegations with policies, invocations, receipts and containers.

mod chain;
mod command;
mod container;
mod envelope;
mod lineage;
mod policy;
pub(crate) mod receipt;
mod selector;
mod token;

pub use chain::find_chain;
pub(crate) use chain::{check_implied, prove};
pub use command::Command;
pub use container::{Serialization, decode_container, encode_container, is_compressed};
pub(crate) use container::{gzip, read_tokens};
pub(crate) use lineage::Lineage;
pub use policy::Policy;
pub(crate) use token::{Call, sign_invocation};
pub use token::{Grant, Token};
