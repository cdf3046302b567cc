//! Other people's files, read in place from the shared folder beside the project.
#![allow(clippy::unwrap_used, clippy::panic)]

mod entity;

use std::path::{Path, PathBuf};

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/samples").join(name)
}

fn read(name: &str) -> Vec<u8> {
    std::fs::read(path(name)).unwrap()
}
