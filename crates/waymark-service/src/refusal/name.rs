//! Every name that a refusal or an HTTP error can have.

use std::fmt;

/// Declares the enum, so that a variant, its text and its place in the list cannot differ.
macro_rules! names {
    ($($name:ident,)*) => {
        /// The stable name of a refusal, or of an error in an HTTP answer. Each variant is spelled
        /// as it is on the wire, and `specs/refusals.md` gives its cause.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[allow(missing_docs, reason = "the specification describes each")]
        #[non_exhaustive]
        pub enum RefusalName {
            $($name,)*
        }

        impl RefusalName {
            /// Every name.
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            /// The name as it is sent.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }
        }
    };
}

names! {
    // In receipts.
    InvalidInvocation,
    HandlerNotFound,
    InvalidAudience,
    Unauthorized,
    RateLimited,
    QuotaExceeded,
    InsufficientStorage,
    UCANNotFound,
    UnauthorizedRevocation,
    InvalidRetrievalAuth,
    SpaceNotAdmitted,
    LoginNotFound,
    TakenDown,
    InvalidArguments,
    BlobSizeOutsideOfSupportedRange,
    BlobSizeMismatch,
    UnsupportedDigestCode,
    BlobAccepted,
    MissingCause,
    BlobNotFound,
    UploadNotFound,
    InvalidReceipt,
    ReferencedInvocationNotFound,
    AllocatedMemoryHadNotBeenWrittenTo,
    ContentNotFound,
    InvalidPieceCID,
    IndexNotFound,
    ShardNotFound,
    BlobDamaged,
    UnknownFormat,
    DecodeFailure,
    ContentMismatch,
    SliceOutOfBounds,
    SliceNotFound,
    UnsupportedHash,
    IncompleteDAG,
    InvalidBlock,
    BlockTooLarge,
    EmptyIndex,
    InvalidManifest,
    StaleTip,
    EntityExists,
    EntityNotFound,
    NotEntityOwner,
    EntityVersion,
    LimitExceeded,
    ContextInForce,
    ReplayTooOld,
    ReplayUndone,

    // Only in HTTP answers.
    InvalidRequest,
    HttpsRequired,
    InvalidMessage,
    InvalidCID,
    InvalidMultihash,
    InvalidPeerID,
    InvalidPath,
    InvalidQuery,
    DigestMismatch,
    UploadInterrupted,
    InvalidCredentials,
    AllocationNotFound,
    OriginNotAllowed,
    NotLocal,
    NotFound,
    NotAManifest,
    MethodNotAllowed,
    NotAcceptable,
    NotCached,
    NotImplemented,
    InvalidRedirects,
    RequestTimeout,
    UnsupportedMediaType,
    BlobTooLarge,
    Overloaded,
    Unavailable,
}

impl fmt::Display for RefusalName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const SPECIFICATION: &str = include_str!("../../../../specs/refusals.md");

    /// What is quoted in one column of the tables in `section`.
    fn quoted(section: &str, column: usize) -> impl Iterator<Item = &str> {
        let rows = section.lines().filter_map(|line| line.strip_prefix('|'));
        let cells = rows.filter_map(move |row| row.split('|').nth(column));
        cells.flat_map(|cell| cell.split('`').skip(1).step_by(2))
    }

    #[test]
    fn the_names_are_exactly_those_of_the_specification() {
        let (in_receipts, in_http) = SPECIFICATION.split_once("## In HTTP answers").unwrap();
        let specified: BTreeSet<_> = quoted(in_receipts, 0).chain(quoted(in_http, 1)).collect();
        let declared: BTreeSet<_> = RefusalName::ALL.iter().map(|name| name.as_str()).collect();

        let unspecified: Vec<_> = declared.difference(&specified).collect();
        assert!(unspecified.is_empty(), "specs/refusals.md lacks {unspecified:?}");
        let undeclared: Vec<_> = specified.difference(&declared).collect();
        assert!(undeclared.is_empty(), "RefusalName lacks {undeclared:?}");
    }
}
