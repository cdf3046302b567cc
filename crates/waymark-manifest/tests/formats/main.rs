//! Each format's rules, on manifests written here.
#![allow(clippy::unwrap_used, clippy::panic)]

mod archives;
mod dataset;
mod entity;
mod paths;
mod syntax;

use waymark_manifest::{Options, Report, archives::NoFiles};

fn check(text: impl AsRef<[u8]>) -> Report {
    waymark_manifest::check("file", text.as_ref(), &NoFiles, Options::default())
}

/// Each finding's severity and path.
fn faults(report: &Report) -> Vec<String> {
    report
        .findings
        .iter()
        .map(|finding| format!("{:?} {}", finding.severity, finding.path))
        .collect()
}
