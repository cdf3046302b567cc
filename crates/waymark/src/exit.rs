//! What a failure tells a script: an exit code, and with `--json` a name.

use std::process::ExitCode;

use serde_json::json;
use waymark_client::Error;
use waymark_service::Fault;
use waymark_store::StoreError;

use crate::output::{Output, note, note_json};

pub(crate) const CODES: &str = "Exit codes:
  0  Success
  1  The verdict is no, or something else failed
  2  The command line is wrong
  3  What was named is not on the service
  4  The service refused
  5  The service or a store is unavailable, and trying again may work";

const DAMAGED: &str = "Damaged";
/// The cure for a damaged store.
pub(crate) const REPAIR: &str = "stop every node, and run `waymark repair` or restore a backup";

/// What was named is not on the service.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct NotFound(pub(crate) String);

impl NotFound {
    pub(crate) fn unpublished(cid: impl std::fmt::Display) -> Self {
        Self(format!("{cid} is not published on this service; check --url, or `waymark ls`"))
    }
}

/// A signal stopped the command, and it has cleaned up.
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub(crate) struct Interrupted {
    pub(crate) signal: u8,
}

pub(crate) fn report(error: &anyhow::Error, output: Output) -> ExitCode {
    let (code, name) = error.chain().find_map(classify).unwrap_or((1, "Failed"));
    let cure = if name == DAMAGED { format!("; {REPAIR}") } else { String::new() };
    if output.json {
        note_json(&json!({"error": {"name": name, "message": format!("{error:#}{cure}")}}));
    } else {
        note(format_args!("error: {error:#}{cure}"));
    }
    code.into()
}

fn is_damage(cause: &(dyn std::error::Error + 'static)) -> bool {
    let held = cause.downcast_ref::<Fault>().and_then(|fault| fault.get_ref().downcast_ref());
    held.or(cause.downcast_ref()).is_some_and(StoreError::is_damage)
}

fn classify<'a>(cause: &'a (dyn std::error::Error + 'static)) -> Option<(u8, &'a str)> {
    if let Some(Interrupted { signal }) = cause.downcast_ref() {
        // As a shell reports a command that the signal killed.
        return Some((128 + signal, "Interrupted"));
    }
    match (cause.downcast_ref(), cause.downcast_ref()) {
        _ if cause.is::<NotFound>() => Some((3, "NotFound")),
        _ if is_damage(cause) => Some((1, DAMAGED)),
        (Some(Error::NotFound(_)), _) => Some((3, "NotFound")),
        (Some(Error::Refused { name, .. }), _) => Some(match name.as_str() {
            "NotFound" | "NOT_FOUND" | "UploadNotFound" | "EntityNotFound" | "LoginNotFound" => {
                (3, name)
            }
            "Unavailable" | "Overloaded" | "RateLimited" | "IPFS_ERROR" => (5, name),
            _ => (4, name),
        }),
        (Some(Error::OutcomeUnknown { .. }), _) => Some((5, "OutcomeUnknown")),
        (Some(Error::Connection(_) | Error::Unavailable(_)), _)
        | (_, Some(StoreError::Unavailable(_))) => Some((5, "Unavailable")),
        _ => None,
    }
}
