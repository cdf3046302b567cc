//! The public face.

mod writes;
