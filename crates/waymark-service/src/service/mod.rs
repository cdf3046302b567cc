//! The public face.

mod chain;
mod writes;
