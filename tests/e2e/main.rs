//! The real binary on loopback, driven as users drive it. These tests need only Rust.
#![allow(clippy::unwrap_used, clippy::panic)]

mod admission;
mod announce;
mod cli;
mod content;
mod durability;
mod entities;
mod entity_commands;
mod faults;
mod harness;
mod limits;
mod manifests;
mod spaces;
mod status;
