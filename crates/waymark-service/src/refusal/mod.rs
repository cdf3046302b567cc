//! How failures reach users: a refusal is theirs to mend, and a fault is ours.

mod barred;
mod causes;
mod fault;
mod name;

use std::fmt::Display;

pub(crate) use barred::Barred;
pub use fault::Fault;
use ipld_core::ipld::Ipld;
pub use name::RefusalName;
use waymark_block::Digest;
use waymark_ucan::{Arguments, Did, Reason};

/// A request is wrong, and changed nothing.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{name}: {message}")]
pub struct Refusal {
    name: RefusalName,
    message: String,
    details: Arguments,
    is_logged: bool,
}

/// Either way for a request to fail.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The request is wrong.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The service failed.
    #[error(transparent)]
    Fault(Fault),
}

impl Refusal {
    pub(crate) fn new(name: RefusalName, message: impl Display) -> Self {
        Self { name, message: message.to_string(), details: Arguments::new(), is_logged: false }
    }

    pub(crate) fn unauthorized(
        message: impl Display,
        can: &str,
        with: &Did,
        reason: Reason,
    ) -> Self {
        Self::new(RefusalName::Unauthorized, message)
            .with("can", can)
            .with("with", with.as_str())
            .with("reason", reason.name())
    }

    pub(crate) fn with(mut self, detail: &str, value: impl Into<Ipld>) -> Self {
        self.details.insert(detail.to_owned(), value.into());
        self
    }

    pub(crate) fn about(self, digest: &Digest) -> Self {
        // An inline digest can be as large as the index that held it.
        self.with("digest", &digest.as_bytes()[..digest.as_bytes().len().min(1024)])
    }

    /// Names the setting that a request passes.
    pub(crate) fn over(self, limit: &str, maximum: u64) -> Self {
        self.with("limit", limit).with("maximum", maximum)
    }

    /// The stable name that programs match on.
    pub fn name(&self) -> &'static str {
        self.name.as_str()
    }

    /// The same name, as a value.
    pub fn kind(&self) -> RefusalName {
        self.name
    }

    /// What to mend.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// One of the fields beside those, such as `digest`.
    pub fn detail(&self, name: &str) -> Option<&Ipld> {
        self.details.get(name)
    }

    /// Whether the service has logged it, with who asked. If not, that is left to whoever delivers it.
    pub fn is_logged(&self) -> bool {
        self.is_logged
    }

    pub(crate) fn note_logged(&mut self) {
        self.is_logged = true;
    }

    pub(crate) fn into_ipld(self) -> Ipld {
        let mut fields = self.details;
        fields.insert("name".to_owned(), self.name.as_str().into());
        fields.insert("message".to_owned(), self.message.into());
        Ipld::Map(fields)
    }
}
