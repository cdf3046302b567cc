//! The public face.

mod chain;
mod manifests;
mod reads;
mod writes;
