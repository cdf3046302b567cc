//! The manifest formats that Waymark understands, one module each. No IO.

pub mod entity;
