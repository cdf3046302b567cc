//! What is said of content that is taken down, or that a denylist names.

use waymark_block::Digest;

/// Something is barred. It becomes a [`Fault`](super::Fault) in a read, and a refusal in a write.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{name} is taken down on this service, and only its operator can undo that")]
pub(crate) struct Barred {
    pub(crate) digest: Digest,
    pub(crate) name: String,
}

impl Barred {
    pub(crate) fn of(digest: &Digest) -> Self {
        Self { digest: digest.clone(), name: digest.to_string() }
    }
}
