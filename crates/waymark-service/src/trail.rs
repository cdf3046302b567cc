//! The audit trail: one log line for each write and each refusal, which says who asked.
//!
//! The client's address is in the span of the request. A refusal's message is left out, since it
//! may quote a secret from the arguments.

use std::{collections::BTreeMap, sync::Mutex};

use ipld_core::ipld::Ipld;
use waymark_block::{Cid, Digest};
use waymark_store::Allocation;
use waymark_ucan::{Authorized, Invocation};

use crate::{Failure, Refusal, RefusalName, in_use::lock};

/// The arguments that say what a task acts on, the most telling first.
const TARGETS: &[&str] =
    &["index", "root", "blob", "digest", "content", "ucan", "space", "pi", "consumer", "account"];
/// A stranger can cite any number.
const MAX_LOGGED_PROOFS: usize = 8;
/// The task that a `space/blob/add` forks, and that its PUT performs.
const PUT: &str = "http/put";

/// How many refusals have been given under each name.
pub(crate) struct RefusalCounts(Mutex<BTreeMap<&'static str, u64>>);

impl Default for RefusalCounts {
    /// Each starts at zero, or Prometheus would see no rise in the first burst of its name.
    fn default() -> Self {
        Self(Mutex::new(RefusalName::ALL.iter().map(|name| (name.as_str(), 0)).collect()))
    }
}

impl RefusalCounts {
    pub(crate) fn count(&self, name: &'static str) {
        *lock(&self.0).entry(name).or_default() += 1;
    }

    pub(crate) fn by_name(&self) -> BTreeMap<&'static str, u64> {
        lock(&self.0).clone()
    }
}

pub(crate) fn written(call: &Authorized) {
    tracing::info!(
        ability = call.ability(),
        space = %call.subject(),
        issuer = %call.issuer(),
        proof = listed(&call.proofs()).map(display),
        on = target(call),
        task = %call.task(),
        "written"
    );
}

/// Nothing in `invocation` need be true, and its ability can be any text.
pub(crate) fn refused(invocation: &Invocation, refusal: &mut Refusal) {
    tracing::info!(
        name = refusal.name(),
        reason = reason(refusal),
        ability = format!("{:.80}", invocation.ability()),
        space = %format_args!("{:.200}", invocation.subject().as_str()),
        issuer = %format_args!("{:.200}", invocation.issuer().as_str()),
        proof = listed(invocation.cited_proofs()).map(display),
        on = target(invocation),
        task = %invocation.task(),
        "refused"
    );
    refusal.note_logged();
}

/// A PUT is signed by nobody. Its `cause` is the task that was given the address.
pub(crate) fn uploaded(allocation: &Allocation, outcome: &mut Result<(), Failure>) {
    let Allocation { space, digest, size, cause, .. } = allocation;
    match outcome {
        Ok(()) => {
            tracing::info!(ability = PUT, %space, on = digest.to_string(), size, %cause, "written");
        }
        Err(Failure::Refused(refusal)) => {
            let name = refusal.name();
            tracing::info!(name, ability = PUT, %space, on = digest.to_string(), %cause, "refused");
            refusal.note_logged();
        }
        Err(Failure::Fault(_)) => {}
    }
}

fn reason(refusal: &Refusal) -> Option<&str> {
    match refusal.detail("reason") {
        Some(Ipld::String(reason)) => Some(reason),
        _ => None,
    }
}

fn listed(proofs: &[Cid]) -> Option<String> {
    let names: Vec<String> = proofs.iter().take(MAX_LOGGED_PROOFS).map(Cid::to_string).collect();
    (!names.is_empty()).then(|| names.join(","))
}

fn target(invocation: &Invocation) -> Option<String> {
    let named = TARGETS.iter().find_map(|name| invocation.arguments().get(*name))?;
    match named.get("digest").ok().flatten().unwrap_or(named) {
        Ipld::Link(cid) => Some(cid.to_string()),
        // Base58 takes quadratic time, and an inline digest can be as long as a message.
        Ipld::Bytes(bytes) if bytes.len() <= 128 => {
            Some(Digest::new(bytes.clone()).ok()?.to_string())
        }
        Ipld::String(text) => Some(format!("{text:.200}")),
        _ => None,
    }
}
