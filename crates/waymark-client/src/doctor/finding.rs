//! What each check reports.

use serde::Serialize;

/// The result of one check.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What was checked: `address`, `chain`, `retrieval`, `blocks`, `sources` or `indexer`.
    pub check: &'static str,
    /// How it went.
    pub verdict: Verdict,
    /// A stable name for what is wrong, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// What was seen, and what to do about it.
    pub message: String,
    /// For `retrieval`, which clients can fetch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clients: Option<Clients>,
}

/// How a check went.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// All is well.
    Ok,
    /// It may be meant, or may pass.
    Warning,
    /// Content is not findable until this is mended.
    Problem,
}

impl Finding {
    pub(super) fn new(check: &'static str, verdict: Verdict, message: impl Into<String>) -> Self {
        Self { check, verdict, name: None, message: message.into(), clients: None }
    }

    pub(super) fn named(self, name: &str) -> Self {
        Self { name: Some(name.to_owned()), ..self }
    }
}

/// Which IPFS clients fetch from a service, with their default settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Clients {
    /// The library under Kubo and the public gateways.
    pub boxo: bool,
    /// Helia's verified-fetch.
    pub helia: bool,
}
