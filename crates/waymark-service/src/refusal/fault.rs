//! The service's own failures, with what caused them.

use std::{error::Error, fmt, iter, panic::AssertUnwindSafe};

type Cause = Box<dyn Error + Send + Sync>;

/// The service failed. The same request may succeed later. Its text is for the log, not the caller.
///
/// Like [`std::io::Error`], it has the text and the source of the error that it holds.
#[derive(Debug)]
pub struct Fault {
    // It is only ever read, so a panic cannot leave it half changed.
    cause: AssertUnwindSafe<Cause>,
    is_past_limit: bool,
}

/// An error, and what was being done or read when it came.
#[derive(Debug, thiserror::Error)]
#[error("{context}: {source}")]
struct InContext {
    context: String,
    source: Cause,
}

impl Fault {
    /// Takes an error, or a message.
    pub(crate) fn new(cause: impl Into<Cause>) -> Self {
        Self { cause: AssertUnwindSafe(cause.into()), is_past_limit: false }
    }

    pub(crate) fn past_limit(message: String) -> Self {
        Self { is_past_limit: true, ..Self::new(message) }
    }

    pub(crate) fn context(self, context: impl fmt::Display) -> Self {
        let cause = InContext { context: context.to_string(), source: self.cause.0 };
        Self { is_past_limit: self.is_past_limit, ..Self::new(cause) }
    }

    /// Whether it lasts until the operator raises a limit. Its text is then for the caller.
    pub fn is_past_limit(&self) -> bool {
        self.is_past_limit
    }

    /// Whether the operator has taken down what was asked for. Its text is then for the caller.
    pub fn is_taken_down(&self) -> bool {
        self.get_ref().is::<super::Barred>()
    }

    /// The error that it holds.
    pub fn get_ref(&self) -> &(dyn Error + Send + Sync + 'static) {
        &**self.cause
    }

    /// Its text and then that of each source, for the log. It may quote users, so log it as a
    /// string, which is escaped, and not with `%`.
    pub fn chain(&self) -> String {
        let mut chain = self.to_string();
        for source in iter::successors(self.source(), |&error| error.source()) {
            let text = source.to_string();
            // Many errors already quote their source.
            if !chain.contains(&text) {
                chain = format!("{chain}: {text}");
            }
        }
        chain
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.get_ref())
    }
}

impl Error for Fault {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.get_ref().source()
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use waymark_store::StoreError;

    use super::*;

    #[derive(Debug, thiserror::Error)]
    #[error("cannot flush")]
    struct Flush(#[source] io::Error);

    #[test]
    fn holds_the_error_itself() {
        let fault = Fault::from(StoreError::NotEmpty);
        assert!(matches!(fault.get_ref().downcast_ref(), Some(StoreError::NotEmpty)));
        assert_eq!(fault.to_string(), StoreError::NotEmpty.to_string());
    }

    #[test]
    fn the_chain_names_each_cause_once() {
        let fault = Fault::new(Flush(io::Error::other("the disk is full"))).context("blob z1");
        assert_eq!(fault.to_string(), "blob z1: cannot flush");
        assert_eq!(fault.chain(), "blob z1: cannot flush: the disk is full");
        assert!(fault.source().unwrap().is::<Flush>());
    }
}
