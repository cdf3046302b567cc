//! UCAN 0.9.1 and ucanto's agent messages and receipts: the dialect of deployed w3up clients.

mod bundle;
mod chain;
mod jwt;
mod message;
mod receipt;
mod signature;
mod token;

pub use bundle::{Bundle, MessageError};
pub(crate) use chain::prove;
pub use message::{CONTENT_TYPE, decode_request, decode_response, encode_request, encode_response};
pub use receipt::{Receipt, ReceiptError};
pub use token::{Draft, Token, TokenError};
