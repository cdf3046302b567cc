//! UCAN 0.9.1 and ucanto's agent messages and receipts: the dialect of deployed w3up clients.

mod archive;
pub mod bridge;
mod car;
mod chain;
mod lineage;
mod message;
pub(crate) mod receipt;
mod search;
mod session;
mod share;
mod signature;
mod token;
mod unfolding;

pub use archive::Delegation;
pub(crate) use chain::prove;
pub(crate) use lineage::Lineage;
pub(crate) use message::{decode_request, decode_response, encode_response};
pub use message::{encode_header, encode_request};
pub use session::Session;
pub use share::{Share, ShareError};
pub use token::{Draft, Token};
pub use unfolding::Unfolding;
