//! Writes entities and their files, as a client inside the service. A version is content like any
//! other, so `space/index/add` is what moves a tip.

mod upload;
mod writer;

pub use upload::{FileUpload, Uploaded};
pub use writer::{Made, Writer};
