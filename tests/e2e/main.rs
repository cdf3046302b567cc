//! The real binary on loopback, driven as users drive it. These tests need only Rust.
#![allow(clippy::unwrap_used, clippy::panic)]

mod admission;
mod announce;
mod backup;
mod bucket;
mod cli;
mod content;
mod damage;
mod deletion;
mod disk;
mod durability;
mod entities;
mod entity_commands;
mod faults;
mod get;
mod harness;
mod https;
mod index_files;
mod limits;
mod logs;
mod lost_answers;
mod manifests;
#[cfg(target_os = "linux")]
mod memory;
mod operator;
mod oversized;
mod packs;
mod reach;
mod relay;
mod removal;
mod repair;
mod replays;
mod reservations;
mod site;
mod spaces;
mod status;
mod strangers;
#[cfg(target_os = "linux")]
mod syncs;
mod tar;
mod trustless;
mod unreadable;
mod upgrade;
mod upkeep;
mod vectors;
mod witness;
